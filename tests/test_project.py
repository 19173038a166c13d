"""The direction of imports, the public surface, and the manual's examples."""

import ast
import doctest
import graphlib
import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from support import ROOT, problem
from surface import surface

import torch_ca

LAYERS = (
    "_importing _types _docs _checks _memory _host _math losses penalties _compute _comm _matrix _problems "
    "solvers _storage _tables _onnx _fitting optim _estimators plots _cli cli __main__"
)


def imported(path):
    package = path.relative_to(ROOT / "torch_ca").parts[:-1]
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.level > len(package):
            yield from [node.module.split(".")[0]] if node.module else [name.name for name in node.names]


def test_imports_point_down_the_layers():
    layers = LAYERS.split()
    for path in set((ROOT / "torch_ca").rglob("*.py")) - {ROOT / "torch_ca/__init__.py"}:
        own = path.relative_to(ROOT / "torch_ca").parts[0].removesuffix(".py")
        allowed = ["_checks", "_comm"] if own == "adabatch" else layers[: layers.index(own)]
        assert set(imported(path)) <= set(allowed), path
        assert own == "_comm" or not re.search(r"(import|from) torch\.distributed", path.read_text()), path


def test_the_public_surface_is_the_one_on_record():
    """Releases keep all of it. Record additions with tests/surface.py."""
    assert surface() == (ROOT / "tests/samples/surface.txt").read_text().splitlines()


@pytest.mark.parametrize(
    "page",
    [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in page.read_text()],
    ids=lambda page: page.name,
)
def test_the_manuals_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    names, whole = {}, page.name.startswith("walkthrough")  # a walk-through's scripts and commands run too
    for language, code in re.findall(r"```(python|sh)\n(.*?)```", page.read_text(), re.DOTALL):
        if whole and (script := re.match(r"# (\w+\.py)\n", code)):
            Path(script[1]).write_text(code)
        elif language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif whole:
            subprocess.run(["bash", "-ec", code], check=True, timeout=200)


def public_things():
    for name in torch_ca.__all__:
        thing = getattr(torch_ca, name)
        members = [(f"{name}.{key}", getattr(thing, key)) for key in getattr(thing, "__all__", ())]
        yield from members if inspect.ismodule(thing) else [(name, thing)]


@pytest.mark.parametrize(("name", "thing"), [pytest.param(*pair, id=pair[0]) for pair in public_things()])
def test_help_names_every_argument_and_its_example_runs(name, thing, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, (X, y) = inspect.getdoc(thing), problem()
    assert not [
        key for key in inspect.signature(thing).parameters if key[0] != "_" and not re.search(rf"\b{key}\b", text)
    ]
    examples = doctest.DocTestParser().get_examples(text)
    assert examples
    names = {"torch": torch, "np": np, "torch_ca": torch_ca, "X": X, "y": y, "labels": y > 1}
    exec("".join(example.source for example in examples), names | {name.split(".")[-1]: thing})


def test_no_modules_import_each_other():
    graph = {}
    for path in (ROOT / "torch_ca").rglob("*.py"):
        graph[path] = set()
        for node in ast.parse(path.read_text()).body:
            if isinstance(node, ast.ImportFrom) and node.level and node.module:
                target = path.parents[node.level - 1].joinpath(*node.module.split("."))
                graph[path].add(target / "__init__.py" if target.is_dir() else target.with_suffix(".py"))
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)
