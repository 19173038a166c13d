"""A second device that needs no hardware. It keeps a GPU's rules, and counts what a GPU would pay for.

Its tensors wrap CPU tensors. A Triton kernel counts as one launch, and the CPU loops do its work.
"""

import contextlib
from collections import Counter
from unittest import mock

import torch
import torch.distributed as dist
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves, tree_map

from torch_ca._compute import Columns, Lines, Momentum, Steps, cpu, tensor, using
from torch_ca._compute.cuda import launching
from torch_ca._math.terms import Terms

DEVICE = torch.device("meta")  # the one label that torch takes without a driver
# The host needs their result, or its size.
WAITING = {"_local_scalar_dense", "equal", "allclose", "nonzero", "masked_select", "bincount", "isin", "is_nonzero"}
WAITING |= {"_unique2", "unique_consecutive", "_linalg_check_errors", "_linalg_eigh", "linalg_pinv", "_linalg_svd"}
INDEXING = {"index", "index_put_", "index_put", "_index_put_impl_"}  # these take indices on the host
FREE = {"empty", "empty_like", "new_empty", "empty_strided", "_unsafe_view", "lift_fresh"}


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


def held(value):
    return value.held if isinstance(value, OnDevice) else value


class _Constructors(TorchFunctionMode):
    """torch drops the values of a tensor that is made on the meta device, so make it on the host and copy it."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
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


class _Operations(TorchDispatchMode):
    def __init__(self, counts):
        super().__init__()
        self.counts = counts

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs, name, counts = dict(kwargs or {}), function.__name__.split(".")[0], self.counts
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if torch.is_tensor(leaf)]
        there, asked = [t for t in tensors if isinstance(t, OnDevice)], kwargs.get("device")
        assert all(isinstance(t, OnDevice) or t.device != DEVICE for t in tensors), (
            f"{name} got a tensor with no values"
        )
        if not there and asked != DEVICE:
            return function(*args, **kwargs)
        to_device = asked == DEVICE or (asked is None and (name != "copy_" or isinstance(args[0], OnDevice)))
        here = [t for t in tensors if not isinstance(t, OnDevice) and t.ndim]
        copying = name in ("_to_copy", "copy_") and (here or not to_device or not there)
        if here and not copying and not (name in INDEXING and isinstance(args[0], OnDevice)) and asked is None:
            raise RuntimeError(f"Expected all tensors to be on the same device, in {name}.")
        masked = name in INDEXING and any(t.dtype == torch.bool for t in args[1] if t is not None)
        masked = masked and (name == "index" or args[2].numel() > 1)
        unsized = name == "repeat_interleave" and kwargs.get("output_size") is None
        # A copy from the host's ordinary memory waits too, but only for that copy.
        counts["waits"] += name in WAITING or masked or unsized or bool(copying and not to_device)
        counts["bytes"] += tensors[-1].nbytes if copying else sum(t.nbytes for t in here if asked is None)
        counts["launches"] += not (function.is_view or copying or name in FREE or name == "_local_scalar_dense")
        result = function(*tree_map(held, args), **tree_map(held, kwargs | ({"device": "cpu"} if asked else {})))
        given = {id(held(t)): t for t in tensors}
        if torch.Tag.inplace_view in function.tags:  # such as squeeze_, which the wrapper must follow
            with torch._C._DisableTorchDispatch():
                args[0].as_strided_(result.shape, result.stride(), result.storage_offset())

        def wrapped(value):
            return given.get(id(value), OnDevice(value)) if torch.is_tensor(value) else value

        return tree_map(wrapped, result) if to_device else result


def _lines(values, indices, starts, width, sparse):
    return Lines(values, width, indices, starts) if sparse else Lines(values, width)


class _Kernels:
    """What each Triton kernel does, and how many steps it takes one after another."""

    @staticmethod
    def dots(_, values, indices, starts, width, which, vector, out, SPARSE, **__):
        out.copy_(cpu.dots(_lines(values, indices, starts, width, SPARSE), vector, which))

    @staticmethod
    def accumulate(_, values, indices, starts, width, which, factors, out, SPARSE, **__):
        cpu.accumulate(_lines(values, indices, starts, width, SPARSE), factors, out, which)

    @staticmethod
    def multiply(_, values, indices, starts, matrix, outputs, out, TRANSPOSED, **__):
        lines = Lines(values, len(out if TRANSPOSED else matrix), indices, starts)
        out.copy_(cpu.multiply(lines, matrix, TRANSPOSED))

    @staticmethod
    def column_sums(_, values, width, which, count, factors, out, **__):
        cpu.accumulate(Lines(values, width), factors, out, which)

    @staticmethod
    def gram(_, values, indices, starts, which, size, weights, out, WEIGHTED, **__):
        lines = Lines(values, int(indices.max()) + 1, indices, starts)
        out.copy_(cpu.gram(lines, which, weights if WEIGHTED else None))

    @staticmethod
    def cross(_, factors, inner, owners, values, indices, starts, width, out, **__):
        edges = torch.searchsorted(owners, torch.arange(len(out) + 1))
        out += cpu.cross(Lines(factors, len(starts) - 1, inner, edges), Lines(values, width, indices, starts), None)

    @staticmethod
    def gaps(_, table, stride, values, gradient, objective, size, out, **__):
        out.copy_(tensor.gaps(Terms(table), values, gradient, float(objective)))

    @staticmethod
    def recur(_, gram, size, table, stride, positions, curvatures, count, width, *point, ENTROPY, MOMENTUM, **__):
        steps = Steps(positions, curvatures[: count // width], torch.arange(0, count + 1, width))
        momentum = Momentum(*point[2:6]) if MOMENTUM else None
        point[6].add_(cpu.recur(gram, Terms(table, None, ENTROPY), steps, *point[:2], momentum))
        return count

    @staticmethod
    def sweep(
        programs, values, indices, starts, width, order, size, jump, offset, count, table, stride, *rest, **flags
    ):
        order = order[(offset + jump * torch.arange(count)) % size]
        curvatures, weights, basis, core, replicas, _, *point = rest
        lines, terms = _lines(values, indices, starts, width, flags["SPARSE"]), Terms(table, None, flags["ENTROPY"])
        weights, basis = weights if flags["WEIGHTED"] else None, basis if flags["LOW_RANK"] else None
        cpu.sweep(Columns(lines, terms, curvatures, weights, basis, core), order, *point, float(replicas))
        return -(-count // programs)

    @staticmethod
    def scales(_, table, stride, gradient, size, out, **__):
        out.fill_(Terms(table).feasible_scale(-gradient))

    @staticmethod
    def duality(_, table, stride, values, gradient, size, out, **__):
        terms, scale = Terms(table), float(out[2])
        out[:2] = out.new_tensor([cpu.penalty(terms, values), values @ gradient])
        out[3:] = out.new_tensor([cpu.conjugate(terms, gradient, factor) for factor in (scale, 1.0)])

    @staticmethod
    def judge(_, table, stride, curvatures, weights, basis, replicas, before, after, size, width, out, **flags):
        (values, shared_vector, correction), new = (point.split([size, width, 2]) for point in (before, after))
        terms, weights = Terms(table, None, flags["ENTROPY"]), weights if flags["WEIGHTED"] else 1.0
        out[0] = replicas[0] * curvatures @ (new[0] - values) ** 2
        rise = (terms.values(new[0]) - terms.values(values)).sum()
        rise += ((new[1] - shared_vector) * weights) @ (new[1] + shared_vector) / (2 * replicas[0])
        rise += (new[0] - values) @ basis @ (new[2] + correction) / 2 if flags["LOW_RANK"] else 0.0
        out[1] = (
            rise + out[0] / 10 - 1e-15 * (terms.values(values).abs().sum() + (shared_vector * weights) @ shared_vector)
        )

    @staticmethod
    def settle(_, before, after, size, verdict, **__):
        before.copy_(after) if verdict[1] <= 0 else after.copy_(before)


@contextlib.contextmanager
def stand_in(backend="auto"):
    """Counts "launches", "sweeps", "waits", "bytes" between host and device, and "serial", the most steps in turn."""
    counts = Counter()

    def launch(kernel, programs, *arguments, **constants):
        assert all(isinstance(part, OnDevice) for part in arguments if torch.is_tensor(part)), kernel.__name__
        if programs:
            with _disable_current_modes():
                steps = getattr(_Kernels, kernel.__name__)(programs, *map(held, arguments), **constants)
            counts["launches"], counts["serial"] = counts["launches"] + 1, max(counts["serial"], steps or 0)
            counts["sweeps"] += kernel.__name__ == "sweep"

    def collective(function):
        def call(*arguments, **options):
            assert all(isinstance(part, OnDevice) for part in tree_leaves(arguments) if torch.is_tensor(part))
            with _disable_current_modes():
                return function(*tree_map(held, arguments), **options)

        return call

    with contextlib.ExitStack() as stack:
        for name in ("all_reduce", "all_gather", "all_to_all_single"):
            stack.enter_context(mock.patch.object(dist, name, collective(getattr(dist, name))))
        stack.enter_context(mock.patch.object(dist, "get_backend_config", lambda _: f"{DEVICE.type}:nccl"))
        for manager in (
            mock.patch.object(launching, "launch", launch),
            mock.patch("torch_ca.solvers._duhl.duhl.find_device", torch.device),
            using(backend),
            _Constructors(),
            _Operations(counts),
        ):
            stack.enter_context(manager)
        yield counts


def on_device(X):
    """A dense or SciPy matrix, as the package holds it there. The stand-in has no sparse tensors."""
    from torch_ca._matrix import as_matrix

    return as_matrix(X).to(DEVICE)
