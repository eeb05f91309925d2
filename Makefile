PYTHON ?= python3
BIN := .venv/bin
PROFILE ?= quick
EXTRAS := gurobi,peers,asv,dask,dev

.PHONY: setup peers reproduce test test-lowest gate lint

setup: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -c constraints.txt -e ".[$(EXTRAS)]"
	touch $@

# Without their dependencies: dQP's include a gigabyte of other solvers, and qpth's an old NumPy.
peers: setup
	$(BIN)/pip install --quiet -c constraints.txt --no-deps libdqp qpsolvers qpth

reproduce: setup
	$(BIN)/diffapqp-bench reproduce --profile $(PROFILE)

test: setup
	$(BIN)/pytest -q -n 2 --dist loadfile

# The tests again, in an environment of the oldest versions that pyproject.toml allows.
test-lowest:
	$(PYTHON) -m venv --clear .venv-lowest
	$(PYTHON) .ci/lowest.py > .venv-lowest/constraints.txt
	.venv-lowest/bin/pip install --quiet -c .venv-lowest/constraints.txt -e ".[$(EXTRAS)]"
	.venv-lowest/bin/pytest -q -n 2 --dist loadfile

gate: setup
	$(BIN)/python -m tools.budgets

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
