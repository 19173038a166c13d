"""Training with far less communication. Names load on first use, so importing this package is quick."""

from typing import TYPE_CHECKING, Any

from ._importing import imported as _imported

__version__ = "0.1.0"

_HOMES = {
    "AdaBatch": "adabatch",
    "AdaBatchLoader": "adabatch",
    "solve": "_fitting.layer.solve",
    "LinearModel": "_estimators.linear_model",
    "Lasso": "_estimators.least_squares",
    "ElasticNet": "_estimators.least_squares",
    "GroupLasso": "_estimators.least_squares",
    "Ridge": "_estimators.least_squares",
    "LinearSVC": "_estimators.classifiers",
    "LogisticRegression": "_estimators.classifiers",
    "KernelRidge": "_estimators.kernel",
    "SVC": "_estimators.svc",
    "SVR": "_estimators.svc",
    "LassoCV": "_estimators.paths",
    "ElasticNetCV": "_estimators.paths",
    "lasso_path": "_estimators.paths",
    "LogisticRegressionCV": "_estimators.logistic_cv",
    "LinearModelCV": "_estimators.linear_model_cv",
    "LinearRegression": "_estimators.least_squares",
    "MultiTaskLasso": "_estimators.least_squares",
    "MultiTaskElasticNet": "_estimators.least_squares",
    "RidgeCV": "_estimators.ridge",
    "RidgeClassifier": "_estimators.ridge",
    "enet_path": "_estimators.paths",
    "PoissonRegressor": "_estimators.generalised",
    "GammaRegressor": "_estimators.generalised",
    "TweedieRegressor": "_estimators.generalised",
    "QuantileRegressor": "_estimators.generalised",
    "LinearSVR": "_estimators.generalised",
    "join_group": "_comm.launch",
    "load": "_estimators.loading",
    "shard": "_matrix.shards",
    "read_libsvm": "_tables.libsvm",
    "read_table": "_tables.tables",
    "evaluate": "_estimators.evaluation",
    "coef_table": "_estimators.standard_errors",
    "convert_libsvm": "_tables.mapped",
    "open_mapped": "_tables.mapped",
    "Checkpoint": "_storage.checkpoint",
}
_MODULES = ("adabatch", "cli", "losses", "optim", "penalties", "plots", "solvers")
__all__ = [*_HOMES, *_MODULES]

if TYPE_CHECKING:
    from . import adabatch as adabatch
    from . import cli as cli
    from . import losses as losses
    from . import optim as optim
    from . import penalties as penalties
    from . import plots as plots
    from . import solvers as solvers
    from ._comm.launch import join_group as join_group
    from ._estimators.classifiers import LinearSVC as LinearSVC
    from ._estimators.classifiers import LogisticRegression as LogisticRegression
    from ._estimators.evaluation import evaluate as evaluate
    from ._estimators.generalised import GammaRegressor as GammaRegressor
    from ._estimators.generalised import LinearSVR as LinearSVR
    from ._estimators.generalised import PoissonRegressor as PoissonRegressor
    from ._estimators.generalised import QuantileRegressor as QuantileRegressor
    from ._estimators.generalised import TweedieRegressor as TweedieRegressor
    from ._estimators.kernel import KernelRidge as KernelRidge
    from ._estimators.least_squares import ElasticNet as ElasticNet
    from ._estimators.least_squares import GroupLasso as GroupLasso
    from ._estimators.least_squares import Lasso as Lasso
    from ._estimators.least_squares import LinearRegression as LinearRegression
    from ._estimators.least_squares import MultiTaskElasticNet as MultiTaskElasticNet
    from ._estimators.least_squares import MultiTaskLasso as MultiTaskLasso
    from ._estimators.least_squares import Ridge as Ridge
    from ._estimators.linear_model import LinearModel as LinearModel
    from ._estimators.linear_model_cv import LinearModelCV as LinearModelCV
    from ._estimators.loading import load as load
    from ._estimators.logistic_cv import LogisticRegressionCV as LogisticRegressionCV
    from ._estimators.paths import ElasticNetCV as ElasticNetCV
    from ._estimators.paths import LassoCV as LassoCV
    from ._estimators.paths import enet_path as enet_path
    from ._estimators.paths import lasso_path as lasso_path
    from ._estimators.ridge import RidgeClassifier as RidgeClassifier
    from ._estimators.ridge import RidgeCV as RidgeCV
    from ._estimators.standard_errors import coef_table as coef_table
    from ._estimators.svc import SVC as SVC
    from ._estimators.svc import SVR as SVR
    from ._fitting.layer.solve import solve as solve
    from ._matrix.shards import shard as shard
    from ._storage.checkpoint import Checkpoint as Checkpoint
    from ._tables.libsvm import read_libsvm as read_libsvm
    from ._tables.mapped import convert_libsvm as convert_libsvm
    from ._tables.mapped import open_mapped as open_mapped
    from ._tables.tables import read_table as read_table
    from .adabatch import AdaBatch as AdaBatch
    from .adabatch import AdaBatchLoader as AdaBatchLoader


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return _imported(name)
    if name in _HOMES:
        return getattr(_imported(_HOMES[name]), name)
    raise AttributeError(f"module 'torch_ca' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
