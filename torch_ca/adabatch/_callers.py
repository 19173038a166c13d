"""Notice a framework whose habits, or whose changes, would otherwise spoil a schedule in silence."""

import sys
from importlib.metadata import version


def require_attributes(package: str, owner: object, *names: str) -> None:
    """Raise an ImportError if a framework lacks an internal attribute that its adapter relies on."""
    for name in names:
        if not hasattr(owner, name):
            raise ImportError(
                f"{package} {version(package)} has no {type(owner).__name__}.{name}, which torch_ca needs. "
                f"Update torch_ca, or install an earlier {package}."
            )


def called_from(*packages: str, depth: int = 2) -> bool:
    """Say whether the caller's caller is code of one of these packages."""
    return str(sys._getframe(depth).f_globals.get("__name__")).split(".")[0] in packages
