PYTHON ?= python3
BIN := .venv/bin
PROFILE ?= quick

.PHONY: setup reproduce test gate lint

setup: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -c constraints.txt -e ".[gurobi,moreau,asv,dask,dev]"
	touch $@

reproduce: setup
	$(BIN)/diffapqp-bench reproduce --profile $(PROFILE)

test: setup
	$(BIN)/pytest -q -n 2 --dist loadfile

gate: setup
	$(BIN)/python -m bench.gate

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
