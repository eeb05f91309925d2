PYTHON ?= python3
BIN := .venv/bin
PROFILE ?= quick
EXTRAS := gurobi,peers,asv,dask,dev
# `make TARGET TORCH=cpu` takes PyTorch's CPU build. On Linux, the default build brings CUDA.
TORCH := default
TORCH_INDEX := https://download.pytorch.org/whl/cpu

# $(call install,VENV,CONSTRAINTS). Only torch itself ever comes from PyTorch's index.
ifeq ($(TORCH),cpu)
install_torch = $(1)/bin/pip install --quiet -c $(2) --no-deps --index-url $(TORCH_INDEX) torch
else ifeq ($(TORCH),default)
install_torch = @echo "On Linux, PyTorch's default build downloads about 3 GB of CUDA. To do without it, add TORCH=cpu."
else
$(error TORCH must be cpu or default, not "$(TORCH)")
endif
define install
$(install_torch)
$(1)/bin/pip install --quiet -c $(2) -e ".[$(EXTRAS)]"
endef

.PHONY: setup peers reproduce test test-lowest gate lint

setup: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(call install,.venv,constraints.txt)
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
	$(call install,.venv-lowest,.venv-lowest/constraints.txt)
	.venv-lowest/bin/pytest -q -n 2 --dist loadfile

gate: setup
	$(BIN)/python -m tools.budgets

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
