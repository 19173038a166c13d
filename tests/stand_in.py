"""A second device that needs no hardware. It keeps a GPU's rules, and counts what a GPU would pay for.

Its tensors wrap CPU tensors. A Triton kernel counts as one launch, and `stand_in_kernels` does its work.
"""

import contextlib
import weakref
from collections import Counter
from functools import cache, partial
from unittest import mock

import stand_in_kernels
import torch
import torch.distributed as dist
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

from torch_ca._compute import using
from torch_ca._compute.cuda import launching

DEVICE = torch.device("meta")  # the one label that torch takes without a driver
# The host needs their result, or its size.
WAITING = {"_local_scalar_dense", "equal", "allclose", "nonzero", "masked_select", "bincount", "isin", "is_nonzero"}
WAITING |= {"_unique2", "unique_consecutive", "_linalg_check_errors", "_linalg_eigh", "linalg_pinv", "_linalg_svd"}
INDEXING = {"index", "index_put_", "index_put", "_index_put_impl_"}  # these take indices on the host
FREE = {"empty", "empty_like", "new_empty", "empty_strided", "_unsafe_view", "lift_fresh", "_local_scalar_dense"}


class Counts(Counter):
    """The counts are "launches", "waits", "bytes" between host and device, "sweeps" of concurrent steps, "in turn"
    for all the coordinate steps that follow one another, and "serial" for the most of those in one launch.

    `peak` is the most bytes that tensors on the device have held at once. A library's own workspace is not in it.
    """

    def __init__(self):
        super().__init__()
        self.peak = self._held = 0
        self._storages = {}

    def clear(self):
        super().clear()
        self.peak = self._held

    def hold(self, storage):
        key, size = id(storage), storage.nbytes()
        if key not in self._storages:
            self._storages[key] = weakref.ref(storage, lambda _: self._release(key, size))
            self._held += size
            self.peak = max(self.peak, self._held)

    def _release(self, key, size):
        del self._storages[key]
        self._held -= size


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset(), "dtype": held.dtype}
        made = torch.Tensor._make_wrapper_subclass(cls, held.shape, device=DEVICE, **layout)
        made.held = held
        return made

    @classmethod
    def __torch_dispatch__(cls, *_, **__):
        raise RuntimeError("The stand-in device is used outside `stand_in()`.")

    def __repr__(self):
        return f"OnDevice({self.held})"

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self):
        raise TypeError("A device tensor has no NumPy view. Copy it to the host first.")


def _held(values, tensors):
    """Return `values` with each tensor on the device replaced by the one that it wraps. All are noted in `tensors`."""
    found = []
    for value in values:
        if isinstance(value, torch.Tensor):
            tensors.append(value)
            value = value.held if type(value) is OnDevice else value
        elif isinstance(value, list | tuple):
            value = _held(value, tensors)
        found.append(value)
    return found


class _Constructors(TorchFunctionMode):
    """torch drops the values of a tensor that is made on the meta device, so make it on the host and copy it."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function is torch.Tensor.new_tensor and isinstance(args[0], OnDevice):
            return torch.tensor(args[1], dtype=kwargs.get("dtype", args[0].dtype)).to(DEVICE)
        if function in (torch.tensor, torch.as_tensor) and kwargs.get("device") == DEVICE:
            return function(*args, **kwargs | {"device": None}).to(DEVICE)
        if function is torch.Tensor.__getitem__:
            index = args[1] if isinstance(args[1], tuple) else (args[1],)
            args = args[0], tuple(torch.tensor(part) if isinstance(part, list) else part for part in index)
        if function is torch.Tensor.__setitem__ and isinstance(args[0], OnDevice) and not torch.is_tensor(args[2]):
            args = (*args[:2], torch.tensor(args[2], dtype=args[0].dtype))
        return function(*args, **kwargs)


@cache
def _facts(function):
    """Return an operation's name, whether it is a view, and whether it changes a view in place, as squeeze_ does."""
    return function.__name__.split(".")[0], function.is_view, torch.Tag.inplace_view in function.tags


class _Operations(TorchDispatchMode):
    def __init__(self, counts):
        super().__init__()
        self.counts = counts

    @classmethod
    def _should_skip_dynamo(cls):
        return False  # or torch would import its compiler, which takes seconds

    def _count(self, name, args, kwargs, tensors):
        """Refuse what a GPU would, and return whether the result is on the device."""
        asked = kwargs.get("device")
        to_device = asked == DEVICE or (asked is None and (name != "copy_" or isinstance(args[0], OnDevice)))
        others = [t for t in tensors if type(t) is not OnDevice]
        assert not any(t.is_meta for t in others), f"{name} got a tensor with no values"
        here = [t for t in others if t.ndim]
        copying = name in ("_to_copy", "copy_") and bool(here or not to_device or len(others) == len(tensors))
        if here and not copying and not (name in INDEXING and isinstance(args[0], OnDevice)) and asked is None:
            raise RuntimeError(f"Expected all tensors to be on the same device, in {name}.")
        masked = name in INDEXING and any(t.dtype == torch.bool for t in args[1] if t is not None)
        masked = masked and (name == "index" or args[2].numel() > 1)
        unsized = name == "repeat_interleave" and kwargs.get("output_size") is None
        # A copy from the host's ordinary memory waits too, but only for that copy.
        self.counts["waits"] += name in WAITING or masked or unsized or (copying and not to_device)
        self.counts["bytes"] += tensors[-1].nbytes if copying else sum(t.nbytes for t in here if asked is None)
        self.counts["launches"] += not (copying or name in FREE)
        return to_device

    def _wrapped(self, value, given, is_view):
        if isinstance(value, list | tuple):
            return type(value)([self._wrapped(part, given, is_view) for part in value])
        if not isinstance(value, torch.Tensor):
            return value
        if not is_view:
            self.counts.hold(value.untyped_storage())
        return given[id(value)] if id(value) in given else OnDevice(value)

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs, tensors = kwargs or {}, []
        held, named = _held(args, tensors), dict(zip(kwargs, _held(kwargs.values(), tensors), strict=True))
        given = {id(t.held): t for t in tensors if type(t) is OnDevice}
        if not given and kwargs.get("device") != DEVICE:
            assert not any(t.is_meta for t in tensors), f"{function} got a tensor with no values"
            return function(*args, **kwargs)
        name, is_view, changes_view = _facts(function)
        to_device = is_view or self._count(name, args, kwargs, tensors)
        result = function(*held, **named | ({"device": "cpu"} if kwargs.get("device") else {}))
        if changes_view:
            with torch._C._DisableTorchDispatch():
                args[0].as_strided_(result.shape, result.stride(), result.storage_offset())
        return self._wrapped(result, given, is_view) if to_device else result


def _on_held(function, *arguments, **options):
    """Call a kernel or a collective. It takes only contiguous tensors on the device, and sees the ones they wrap."""
    tensors = []
    with _disable_current_modes(), torch._C.DisableTorchFunction():
        arguments = _held(arguments, tensors)
        assert all(type(t) is OnDevice and t.held.is_contiguous() for t in tensors), function.__name__
        return function(*arguments, **options)


@contextlib.contextmanager
def stand_in(backend="auto"):
    """Make `DEVICE` act as a GPU, and the process groups as NCCL's. Yields the `Counts`."""
    counts = Counts()

    def launch(kernel, programs, *arguments, **constants):
        if programs:
            steps = _on_held(getattr(stand_in_kernels, kernel.__name__), programs, *arguments, **constants) or 0
            counts.update({"launches": 1, "sweeps": kernel.__name__ == "sweep", "in turn": steps})
            counts["serial"] = max(counts["serial"], steps)

    def run_backward(*arguments, original=torch.autograd._engine_run_backward, **options):
        with _Constructors():  # which torch has switched off on the way here
            return original(*arguments, **options)

    with contextlib.ExitStack() as stack:
        for name in ("all_reduce", "all_gather", "all_to_all_single"):
            stack.enter_context(mock.patch.object(dist, name, partial(_on_held, getattr(dist, name))))
        stack.enter_context(mock.patch.object(dist, "get_backend_config", lambda _: f"{DEVICE.type}:nccl"))
        # A checkpoint is read back onto torch's own meta device, which is not meant for this one.
        stack.enter_context(mock.patch.object(torch, "load", partial(_on_held, torch.load)))
        for manager in (
            mock.patch.object(launching, "launch", launch),
            mock.patch("torch_ca.solvers._duhl.duhl.find_device", torch.device),
            mock.patch.object(torch.autograd, "_engine_run_backward", run_backward),
            using(backend),
            _Constructors(),
            _Operations(counts),
        ):
            stack.enter_context(manager)
        yield counts


def on_device(X):
    """Return a dense or SciPy matrix as the package holds it there. The stand-in has no sparse tensors."""
    from torch_ca._matrix import as_matrix

    return as_matrix(X).to(DEVICE)
