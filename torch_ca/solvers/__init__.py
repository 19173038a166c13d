"""Solvers, as small frozen settings objects to pass as an estimator's `solver`."""

from ._linear.conjugate import Cholesky, ConjugateGradient
from ._newton.settings import Newton, QuasiNewton
from ._replicas.duhl import DuHL
from ._replicas.settings import SySCD
from ._result import Result
from ._sstep import SStep
from ._working_set.rounds import WorkingSet

__all__ = ["Cholesky", "ConjugateGradient", "DuHL", "Newton", "QuasiNewton", "Result", "SStep", "SySCD", "WorkingSet"]
