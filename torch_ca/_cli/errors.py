"""A user's mistake ends a program with one line, not a traceback."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def reported() -> Iterator[None]:
    """End the program with one line and exit code 1 on a user's mistake. TORCH_CA_DEBUG=1 shows the traceback.

    Example:
        >>> with reported():
        ...     model = torch_ca.Lasso(0.1).fit(X, y)
    """
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"  # type: ignore[assignment]
    try:
        yield
    except KeyboardInterrupt as stop:
        print(f"interrupted. {stop}".strip(), file=sys.stderr)
        raise SystemExit(130) from None
    except (ValueError, OSError, MemoryError, ImportError) as error:
        if os.environ.get("TORCH_CA_DEBUG"):
            raise
        lines = str(error).strip().splitlines() or [type(error).__name__]
        # An error from a loader's worker arrives with that worker's traceback before it.
        print(f"error: {lines[-1] if 'Traceback' in str(error) else lines[0]}", file=sys.stderr)
        raise SystemExit(1) from None
