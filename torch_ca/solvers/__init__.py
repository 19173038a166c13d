"""Solvers, as small frozen settings objects to pass as an estimator's `solver`."""

from ._conjugate import Cholesky, ConjugateGradient
from ._driver import Result
from ._duhl import DuHL
from ._sstep import SStep
from ._syscd import SySCD
from ._working_set import WorkingSet

__all__ = ["Cholesky", "ConjugateGradient", "DuHL", "Result", "SStep", "SySCD", "WorkingSet"]
