PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# CuPy's wheels, which compile the kernels and check names without a GPU, are installed only on Linux.
EXTRAS := $(shell [ "$$(uname -s)" = Linux ] && echo dev,verify-cuda || echo dev)

CUDA ?= 13

.PHONY: demo test test-slow lint benchmark card-report

demo: $(VENV)/.installed
	$(BIN)/gpu-epsi demo

test: $(VENV)/.installed-dev
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 8 --dist worksteal

test-slow: $(VENV)/.installed-dev
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 8 --dist worksteal -m slow

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: $(VENV)/.installed-dev
	$(BIN)/python -m benchmarks $(ARGS)

card-report: $(VENV)-cuda$(CUDA)/.installed
	$(VENV)-cuda$(CUDA)/bin/python -m benchmarks.card $(ARGS)

$(VENV)-cuda$(CUDA)/.installed: pyproject.toml | $(BIN)/python
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --editable ".[cuda$(CUDA)]" pytest "cuda-toolkit[cupti]==$(CUDA).*"
	touch $@

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "gpu-epsi needs Python 3.11 or later: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$(EXTRAS)]"
	touch $@ $(VENV)/.installed
