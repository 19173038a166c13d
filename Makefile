# Each target sets up what it needs, in $(VENV).
VENV ?= .venv
PYTHON ?= python3
BIN := $(VENV)/bin

.PHONY: run test lint docs gpu

run: $(VENV)/.run
	$(BIN)/torchrun --standalone --nproc-per-node 2 recipes/ca_lasso.py $(ARGS)

test: $(VENV)/.test
	$(BIN)/python -m pytest -q -n 2 --dist loadgroup $(ARGS)

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.test
	$(BIN)/mkdocs build --strict

# It installs nothing, and takes $(PYTHON) as it is: a GPU's machine has its own build of torch, and may have no network.
gpu:
	$(PYTHON) benchmarks/gpu.py $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -c constraints.txt -e ".[plot]"
	touch $@

$(VENV)/.test: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -c constraints.txt -e ".[test]"
	touch $@
