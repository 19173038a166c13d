"""The solvers as `torch.optim.Optimizer`s. They minimise the mean loss plus a penalty, over an `nn.Linear`."""

from .. import solvers
from ._optimizer import ConvexOptimizer

__all__ = ["CABCD", "CABDCD", "DuHL", "SySCD"]


class CABCD(ConvexOptimizer):
    """s-step block coordinate descent over the features, for the squared loss and any penalty."""

    _settings, _dual = solvers.SStep, False


class CABDCD(ConvexOptimizer):
    """s-step block coordinate descent over the samples, for an `L2` penalty and any loss."""

    _settings, _dual = solvers.SStep, True


class SySCD(ConvexOptimizer):
    """Coordinate descent on all cores. A step is an epoch."""

    _settings = solvers.SySCD


class DuHL(ConvexOptimizer):
    """Coordinate descent on the part of the data that has the largest duality gaps."""

    _settings = solvers.DuHL
