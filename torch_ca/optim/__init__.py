"""The solvers as `torch.optim.Optimizer`s. They minimise the mean loss plus a penalty, over one layer."""

from .. import solvers
from .._docs import documented
from ._features import collect_features
from ._optimizer import ConvexOptimizer

__all__ = ["CABCD", "CABDCD", "Auto", "DuHL", "SySCD", "collect_features"]

_ARGUMENTS = {
    "params": """An `nn.Linear` or a convolution; or its weight and, if it has one, its bias. The bias is not penalised,
        and a frozen one is left alone, as an offset. A solver over the features starts from the layer's weights
        (rank 0's), and follows if all ranks change them alike. One over the samples starts from zero.""",
    "X": """The layer's input, or under torchrun a `shard` of it: features after any leading dimensions, or for a
        convolution (batch, channels, …).""",
    "y": """Targets in the shape of the layer's output; or labels; or for the logistic loss and softmax, proportions.
        Whole labels within the weight's rows are row numbers, and −100 leaves a sample out. Others go in sorted
        order.""",
    "penalty": "An object from `torch_ca.penalties`. A convolution's features are the columns of `weight.flatten(1)`.",
    "loss": 'An object from `torch_ca.losses`, one of your own, or "squared", "hinge", "squared_hinge" or "logistic".',
    "sample_weight": "A weight for each sample, or for each of its positions.",
    "offset": "Added to the layer's output. It has that shape, or lacks the dimension of the outputs.",
    "random_state": "Seeds the order of coordinates.",
}


@documented(_ARGUMENTS | {"settings": "None are taken."})
class Auto(ConvexOptimizer):
    """The planner's method for mean loss + penalty. A step is one of its rounds, so a few usually suffice.

    Example:
        >>> layer = torch.nn.Linear(X.shape[1], 1)
        >>> optimizer = Auto(layer.parameters(), X, y, torch_ca.penalties.L1(0.01), loss=torch_ca.losses.Huber())
        >>> while optimizer.relative_gap() > 1e-4:
        ...     optimizer.step()
    """


@documented(_ARGUMENTS | {"settings": "Those of `solvers.SStep`, such as `s`."})
class CABCD(ConvexOptimizer):
    """s-step block coordinate descent over the features, for mean loss + penalty.

    With the squared loss a step is one all-reduce. With another it is a Newton step, solved by many of them.

    Example:
        >>> layer = torch.nn.Linear(X.shape[1], 1)
        >>> CABCD(layer.parameters(), X, y, torch_ca.penalties.L1(0.01), s=64).step()
    """

    _settings = solvers.SStep
    _on_dual = False


@documented(_ARGUMENTS | {"settings": "Those of `solvers.SStep`, such as `s`."})
class CABDCD(ConvexOptimizer):
    """s-step block coordinate descent over the samples, for mean loss + an `L2` penalty. A step is one all-reduce.

    Example:
        >>> layer = torch.nn.Linear(X.shape[1], 1)
        >>> CABDCD(layer.parameters(), X, labels, torch_ca.penalties.L2(0.1), loss="hinge", s=64).step()
    """

    _settings = solvers.SStep
    _on_dual = True


@documented(_ARGUMENTS | {"settings": "Those of `solvers.SySCD`, such as `threads`."})
class SySCD(ConvexOptimizer):
    """Coordinate descent on all cores, for mean loss + penalty. A step is an epoch.

    Example:
        >>> layer = torch.nn.Linear(X.shape[1], 1)
        >>> SySCD(layer.parameters(), X, labels, torch_ca.penalties.L2(0.1), loss="logistic").step()
    """

    _settings = solvers.SySCD


@documented(_ARGUMENTS | {"settings": "Those of `solvers.DuHL`, such as `memory_budget`."})
class DuHL(ConvexOptimizer):
    """Coordinate descent on the part of the data that has the largest duality gaps, for mean loss + penalty.

    Example:
        >>> layer = torch.nn.Linear(X.shape[1], 1)
        >>> DuHL(layer.parameters(), X, y, torch_ca.penalties.L1(0.01), memory_budget=0.5).step()
    """

    _settings = solvers.DuHL
