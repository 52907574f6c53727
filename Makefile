PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test lint benchmark paper

run: .venv/installed-run
	$(BIN)/python scripts/ga.py --device gpu $(ARGS)

test: .venv/installed-dev
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile $(ARGS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: .venv/installed-dev
	$(BIN)/python scripts/benchmark.py $(ARGS)

paper: .venv/installed-dev
	$(BIN)/python scripts/reproduce_paper.py $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

# With an NVIDIA driver on the machine, JAX's CUDA support is installed too.
.venv/installed-run: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".$(if $(shell command -v nvidia-smi >/dev/null && nvidia-smi -L 2>/dev/null | grep GPU),[cuda])"
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@
