"""Solvers, as small frozen settings objects to pass as an estimator's `solver`."""

from ._cg import ConjugateGradient
from ._cholesky import Cholesky
from ._duhl import DuHL
from ._interior_point import InteriorPoint
from ._lbfgs import QuasiNewton
from ._method import Solver
from ._newton import Newton
from ._result import Result
from ._smo import MinimalOptimisation as _MinimalOptimisation
from ._sstep import SStep
from ._syscd import SySCD
from ._working_set import WorkingSet

__all__ = [
    "Cholesky",
    "ConjugateGradient",
    "DuHL",
    "InteriorPoint",
    "Newton",
    "QuasiNewton",
    "Result",
    "SStep",
    "SySCD",
    "WorkingSet",
]

# The one list of methods. The planner asks each for its names and its offers.
_SOLVERS: list[type[Solver]] = [
    Cholesky,
    ConjugateGradient,
    WorkingSet,
    SStep,
    SySCD,
    DuHL,
    Newton,
    QuasiNewton,
    InteriorPoint,
    _MinimalOptimisation,
]
