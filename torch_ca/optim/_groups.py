"""Parameter groups. A convex optimizer reads nothing from them but the parameters."""

import warnings
from typing import Any

_DESCRIBE_A_GROUP = ("params", "param_names", "name")


def _warn_of_option(name: str, value: Any) -> None:
    if name not in _DESCRIBE_A_GROUP and not (value is None or (isinstance(value, int | float) and not value)):
        message = (
            f"A convex optimizer ignores {name!r} in a parameter group. It sizes its own steps, and takes its penalty "
            "from the constructor or from set_penalty. For weight decay, that is torch_ca.penalties.L2."
        )
        warnings.warn(message, stacklevel=3)


class Group(dict[str, Any]):
    """A parameter group that names the options that it ignores, and tells a rate scheduler why it has no rate."""

    @classmethod
    def of(cls, options: dict[str, Any]) -> "Group":
        for name, value in options.items():
            _warn_of_option(name, value)
        return cls(options)

    def __missing__(self, key: str) -> None:
        if key in ("lr", "initial_lr"):
            raise ValueError(
                "A convex optimizer has no learning rate, so it takes no scheduler: it sizes its own steps."
            )
        raise KeyError(key)

    def __setitem__(self, key: str, value: Any) -> None:
        _warn_of_option(key, value)
        super().__setitem__(key, value)

    def update(self, *others: Any, **options: Any) -> None:
        for key, value in dict(*others, **options).items():
            self[key] = value
