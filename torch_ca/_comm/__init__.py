"""The only part of the package that talks to torch.distributed."""

from torch.distributed import ProcessGroup

from .communicator import Communicator
from .launch import join_group

__all__ = ["Communicator", "ProcessGroup", "join_group"]
