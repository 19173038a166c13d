"""Solvers, as small frozen settings objects to pass as an estimator's `solver`."""

from ._cg.conjugate_gradients import Cholesky, ConjugateGradient
from ._duhl.duhl import DuHL
from ._newton.settings import Newton, QuasiNewton
from ._result import Result
from ._sstep import SStep
from ._syscd.settings import SySCD
from ._working_set.working_set import WorkingSet

__all__ = ["Cholesky", "ConjugateGradient", "DuHL", "Newton", "QuasiNewton", "Result", "SStep", "SySCD", "WorkingSet"]
