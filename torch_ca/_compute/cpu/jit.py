"""Compile kernels once, into a cache that suits read-only installs and ranks that start together."""

import hashlib
import os
import sys
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from filelock import FileLock
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock

_config: Any = numba.config
_njit: Any = numba.njit
# Kernels allocate nothing, so they go without reference counts, which threads would contend for.
# Sums may be reordered, which vectorises them. Infinities and NaN keep their meaning.
OPTIONS: Any = {
    "nogil": True,
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "_nrt": False,
}


@cache
def cache_folder() -> Path:
    """numba notices edits to a kernel's own file only, so the folder is named for the file that they all share."""
    shared = b"".join(Path(__file__).with_name(name).read_bytes() for name in ("jit.py", "primitives.py"))
    name = hashlib.sha256(shared + repr(_config.BOUNDSCHECK).encode()).hexdigest()[:12]
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "torch_ca"
    folder = Path(os.environ.get("TORCH_CA_CACHE") or _config.CACHE_DIR or home) / name
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        folder = Path(tempfile.mkdtemp(prefix="torch_ca-"))
    return folder


@cache
def _lock(process: int) -> FileLock:
    """One for each process, since a lock may not be used across a fork."""
    return FileLock(cache_folder() / "lock")


@cache
def _announce() -> None:
    print(f"torch_ca: compiling kernels for this machine, once. They are kept in {cache_folder()}.", file=sys.stderr)


class _Announcer(event.Listener):
    def on_start(self, event: Any) -> None:
        _announce()

    def on_end(self, event: Any) -> None:
        pass


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """A cached kernel, to be called from Python."""
    previous = _config.CACHE_DIR
    _config.CACHE_DIR = str(cache_folder())
    try:
        dispatcher: Any = _njit(cache=True, no_cfunc_wrapper=True, **OPTIONS | options)(function)
    finally:
        _config.CACHE_DIR = previous
    compile_for = dispatcher.compile

    def compile_alone(signature: Any) -> Any:
        # Two processes that write numba's index at once can pair a signature with another's code.
        with global_compiler_lock, _lock(os.getpid()), event.install_listener("numba:compile", _Announcer()):
            return compile_for(signature)

    dispatcher.compile = compile_alone
    return dispatcher


def scalar_kernel(function: Callable[..., Any]) -> Any:
    """One whose sums keep their order, and so stay scalar: several gathers in a loop are slower as vectors."""
    return kernel(function, fastmath={"contract"})


def helper(function: Callable[..., Any], **options: Any) -> Any:
    """A function that only kernels call."""
    return _njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True, **OPTIONS | options)(function)
