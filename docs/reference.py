"""An MkDocs hook that fills the reference page from the docstrings, as they are once the package has completed them."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from importlib import import_module
from typing import Any

import torch_ca

_OPTIONAL = ("adabatch.lightning", "adabatch.huggingface")
_SECTION = re.compile(r"^(Args|Attributes|Returns|Example):\n", re.MULTILINE)
_ENTRY = re.compile(r"^    (\*{0,2}\w+): (.*(?:\n {8}.*)*)", re.MULTILINE)


def _escaped(text: str) -> str:
    """Outside code, so that `|w|` or `w_g` in a formula is not taken for markup."""
    parts = text.split("`")
    return "`".join(part if k % 2 else re.sub(r"([*_|\[])", r"\\\1", part) for k, part in enumerate(parts))


def _signature(name: str, thing: Any) -> str:
    parameters = [p.replace(annotation=p.empty) for p in inspect.signature(thing).parameters.values()]
    shown = inspect.Signature([p for p in parameters if p.name != "self" and p.name[0] != "_"])
    return f"```python\n{textwrap.fill(f'{name}{shown}', 80, subsequent_indent='    ')}\n```"


def _entry(name: str, thing: Any) -> Iterator[str]:
    head, *parts = _SECTION.split(inspect.getdoc(thing) or "")
    yield from (_signature(name, thing), _escaped(head))
    for title, body in zip(parts[::2], parts[1::2], strict=True):
        rows = [f"| `{key}` | {_escaped(' '.join(text.split()))} |" for key, text in _ENTRY.findall(body)]
        if title == "Example":
            yield f"```python\n{textwrap.dedent(body).strip()}\n```"
        elif rows:
            yield "\n".join([f"| {'argument' if title == 'Args' else title.lower()} | |", "|---|---|", *rows])
        else:
            yield f"{title}: {_escaped(' '.join(body.split()))}"


def _methods(cls: type) -> Iterator[tuple[str, Any]]:
    """Those that this package defines and describes."""
    for name, method in inspect.getmembers(cls, inspect.isroutine):
        if name[0] != "_" and method.__doc__ and (getattr(method, "__module__", None) or "").startswith("torch_ca"):
            yield name, method


def _blocks() -> Iterator[str]:
    submodules = [name for name in torch_ca.__all__ if inspect.ismodule(getattr(torch_ca, name))]
    for module in (torch_ca, *(import_module(f"torch_ca.{name}") for name in (*submodules, *_OPTIONAL))):
        yield f"## {module.__name__}"
        for name in sorted(set(module.__all__) - set(submodules), key=str.lower):
            thing = getattr(module, name)
            if module is torch_ca and thing.__module__.startswith("torch_ca.adabatch"):
                continue
            yield from (f"### {name}", *_entry(name, thing))
            for key, method in _methods(thing) if inspect.isclass(thing) else ():
                yield from _entry(f"{name}.{key}", method)


def on_page_markdown(markdown: str, **_: Any) -> str:
    return re.sub("<!-- docstrings -->", lambda _: "\n\n".join(_blocks()), markdown)
