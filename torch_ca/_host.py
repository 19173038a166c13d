"""Shield a fit from the torch settings of the program that calls it, and leave those as they were."""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial, wraps
from typing import Any, ParamSpec, TypeVar

import torch

Parameters = ParamSpec("Parameters")
Returned = TypeVar("Returned")


def _full_precision_products(undo: ExitStack) -> None:
    """Turn off TF32 and bfloat16 matrix products, and register their restoration with `undo`.

    They round a thousand times more than float32, and the line searches allow only for float32.
    """
    if hasattr(torch.backends, "fp32_precision"):
        backends: list[Any] = [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]  # type: ignore[attr-defined]
        for backend in backends:
            if backend.fp32_precision in ("tf32", "bf16"):
                undo.callback(setattr, backend, "fp32_precision", backend.fp32_precision)
                backend.fp32_precision = "ieee"
    elif torch.get_float32_matmul_precision() != "highest":
        undo.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
        torch.set_float32_matmul_precision("highest")


def _plain_process(undo: ExitStack) -> None:
    if torch.get_default_dtype() != torch.float32:
        undo.callback(torch.set_default_dtype, torch.get_default_dtype())
        torch.set_default_dtype(torch.float32)
    # Deterministic mode refuses some scatters even when no index repeats. It also fills uninitialised tensors, which
    # would commit the memory of caches that are meant to stay untouched until they are used.
    if torch.are_deterministic_algorithms_enabled():
        warn_only = torch.is_deterministic_algorithms_warn_only_enabled()
        undo.callback(partial(torch.use_deterministic_algorithms, True, warn_only=warn_only))
        torch.use_deterministic_algorithms(False)
    _full_precision_products(undo)


class _ProcessSettings:
    """Holds torch's process-wide settings at their defaults while any fit runs.

    All threads see those settings, so only the last of several concurrent fits may restore the caller's.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._undo = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            _plain_process(self._undo)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo.close()


_process_settings = _ProcessSettings()


@contextmanager
def plain_torch() -> Iterator[None]:
    """Run a block with the settings that torch has just after `import torch`, but with autograd off."""
    with ExitStack() as stack:
        stack.enter_context(_process_settings)
        if torch.is_inference_mode_enabled():  # other threads could not write to the tensors made in it
            stack.enter_context(torch.inference_mode(False))
        for device_type in ("cpu", "cuda"):
            if torch.is_autocast_enabled(device_type):
                stack.enter_context(torch.autocast(device_type, enabled=False))
        if torch.get_default_device().type != "cpu":
            stack.enter_context(torch.device("cpu"))
        stack.enter_context(torch.no_grad())
        yield


def shielded(function: Callable[Parameters, Returned]) -> Callable[Parameters, Returned]:
    """Run a public entry point in `plain_torch`."""

    @wraps(function)
    def in_plain_torch(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Returned:
        with plain_torch():
            return function(*arguments, **keywords)

    return in_plain_torch
