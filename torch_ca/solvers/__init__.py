"""Solvers, as small frozen settings objects to pass as an estimator's `solver`."""

from ._driver import Result
from ._linear.conjugate import Cholesky, ConjugateGradient
from ._replicas.duhl import DuHL
from ._replicas.syscd import SySCD
from ._sstep import SStep
from ._working_set.rounds import WorkingSet

__all__ = ["Cholesky", "ConjugateGradient", "DuHL", "Result", "SStep", "SySCD", "WorkingSet"]
