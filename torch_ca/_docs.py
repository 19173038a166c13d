"""Complete docstrings with the arguments and attributes that several classes share, so that each is written once."""

import inspect
import re
import textwrap
from collections.abc import Callable, Mapping
from typing import TypeVar

Documented = TypeVar("Documented", bound=type)
_SECTION = re.compile(r"^(Args|Attributes|Example):\n", re.MULTILINE)
_ENTRY = re.compile(r"^    (\*{0,2}\w+): (.*(?:\n {8}.*)*)", re.MULTILINE)


def _section(title: str, entries: Mapping[str, str]) -> str:
    indents = {"initial_indent": " " * 4, "subsequent_indent": " " * 8}
    lines = [textwrap.fill(f"{name}: {' '.join(text.split())}", 112, **indents) for name, text in entries.items()]  # type: ignore[arg-type]
    return "\n".join([f"{title}:", *lines]) if lines else ""


def documented(
    arguments: Mapping[str, str], attributes: Mapping[str, str] | None = None
) -> Callable[[Documented], Documented]:
    """List the constructor's arguments in order, and the attributes. A class's own entries replace the shared ones."""

    def complete(cls: Documented) -> Documented:
        head, *parts = _SECTION.split(inspect.cleandoc(cls.__doc__ or ""))
        own = dict(zip(parts[::2], parts[1::2], strict=True))
        known = {**arguments, **dict(_ENTRY.findall(own.get("Args", "")))}
        sections = [
            head.strip(),
            _section("Args", {name: known[name] for name in inspect.signature(cls).parameters if name in known}),
            _section("Attributes", {**dict(_ENTRY.findall(own.get("Attributes", ""))), **(attributes or {})}),
            f"Example:\n{own['Example']}" if "Example" in own else "",
        ]
        cls.__doc__ = "\n\n".join(filter(None, sections))
        return cls

    return complete
