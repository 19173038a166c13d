"""The only part of the package that talks to torch.distributed."""

from .communicator import Communicator
from .launch import launched

__all__ = ["Communicator", "launched"]
