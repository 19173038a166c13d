"""Notice a framework whose habits would otherwise spoil a schedule in silence."""

import sys


def called_from(*packages: str, depth: int = 2) -> bool:
    """Whether the caller's caller is code of one of these packages."""
    return str(sys._getframe(depth).f_globals.get("__name__")).split(".")[0] in packages
