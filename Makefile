PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test lint gpu-check benchmark paper

run: .venv/installed-run
	$(BIN)/python scripts/ga.py --device gpu $(ARGS)

test: .venv/installed-dev
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile $(ARGS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

gpu-check: .venv/installed-gpu-compiler
	PYTHONPATH=.venv/gpu-compiler $(BIN)/python scripts/gpu_check.py $(ARGS)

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

# XLA's GPU compiler, without CUDA's libraries. It is kept apart, or JAX would look for a GPU in tests.
JAXLIB = $(shell $(BIN)/python -c "import jaxlib.version as v; print(v.__version__)")
.venv/installed-gpu-compiler: .venv/installed-dev
	$(BIN)/python -m pip install --quiet --no-deps --upgrade --target .venv/gpu-compiler \
		jax-cuda12-plugin==$(JAXLIB) jax-cuda12-pjrt==$(JAXLIB) nvidia-cuda-nvcc-cu12==12.9.86
	touch $@
