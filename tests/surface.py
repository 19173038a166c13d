"""List the public names, arguments and flags: python tests/surface.py > tests/samples/surface.txt"""

import inspect

import torch_ca
from torch_ca._cli.main import build_parser


def _arguments(function):
    parameters = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    return str(inspect.Signature([p for p in parameters if p.name not in ("self", "cls")]))


def _entries(name, thing):
    if inspect.ismodule(thing):
        for member in thing.__all__:
            yield from _entries(f"{name}.{member}", getattr(thing, member))
    elif inspect.isclass(thing):
        yield name + _arguments(thing)
        ours = {key for base in thing.__mro__ if base.__module__.startswith("torch_ca") for key in vars(base)}
        for key in sorted(key for key in ours if not key.startswith("_") and not key.endswith("_request")):
            if key not in inspect.signature(thing).parameters:
                yield from _entries(f"{name}.{key}", getattr(thing, key))
    else:
        yield name + (_arguments(thing) if callable(thing) else "")


def _flags():
    for command, parser in build_parser()._subparsers._group_actions[0].choices.items():
        for action in parser._actions:
            choices = f" {{{','.join(action.choices)}}}" if action.choices else ""
            yield f"torch-ca {command} {' '.join(action.option_strings) or action.dest}{choices}"


def surface():
    return [*_entries("torch_ca", torch_ca), *_flags()]


if __name__ == "__main__":
    print("\n".join(surface()))
