"""Training with a batch that grows (Devarakonda, Naumov and Garland, 2017)."""

from ._accumulator import Accumulator
from ._batch import Batch
from ._loader import AdaBatchLoader
from ._noise import NoisePolicy
from ._scheduler import AdaBatch

__all__ = ["Accumulator", "AdaBatch", "AdaBatchLoader", "Batch", "NoisePolicy"]
