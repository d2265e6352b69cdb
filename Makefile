PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The tests train with PyTorch. This is the release that they are run against.
TORCH ?= torch==2.13.0

.PHONY: demo test lint

demo: $(VENV)/.package
	$(BIN)/mppi-gym demo

test: $(VENV)/.test
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(VENV)/.package: pyproject.toml
	$(PYTHON) -c 'import sys; sys.exit("mppi-gym needs Python 3.11 or newer: make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -e .
	touch $@

$(VENV)/.test: $(VENV)/.package
	$(BIN)/pip install $(TORCH) -e ".[test]"
	touch $@

$(VENV)/.lint: $(VENV)/.package
	$(BIN)/pip install -e ".[lint]"
	touch $@
