PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/$(if $(filter Windows_NT,$(OS)),Scripts,bin)
CUDA ?= cuda
# The tests read this repository's files, which are UTF-8 on Windows too.
export PYTHONUTF8 = 1

NEWEST_PYTHON ?= python3.13
OLDEST_PYTHON ?= python3.11
PYTEST = pytest -n 2 --dist worksteal
# Other versions also get the quick tests on published data.
QUICK = $(PYTEST) -m "not (slow or gpu)" tests
ON_GPU = DIFFGAMES_TEST_GPU=1 JAX_PLATFORMS= XLA_FLAGS= XLA_PYTHON_CLIENT_PREALLOCATE=false
GPU_TESTS = -m pytest -n auto --maxprocesses 12 --dist worksteal tests/gpu

.PHONY: demo test test-all test-gpu test-benchmarks install-newest test-newest test-oldest lint docs tutorials

demo: $(VENV)/.installed
	$(BIN)/diffgames demo

test: $(VENV)/.installed-dev
	$(BIN)/$(PYTEST) -m "not (slow or xla_defaults or gpu)" tests

# The tests that `make test` leaves out.
test-all: $(VENV)/.installed-dev
	$(BIN)/$(PYTEST) -m "slow and not (xla_defaults or gpu)"
	XLA_FLAGS= $(BIN)/$(PYTEST) -m "xla_defaults and not gpu"

# A GPU's machine often has no network, so a Python that has the dependencies is used as it is.
test-gpu:
	@if $(PYTHON) -c "import diffgames, blackjax, formulaic, optax, pandas, xdist" 2>/dev/null; then \
	  $(ON_GPU) $(PYTHON) $(GPU_TESTS); \
	elif nvidia-smi -L; then \
	  $(MAKE) $(VENV)/.installed-$(CUDA) && $(ON_GPU) $(BIN)/python $(GPU_TESTS); \
	else \
	  echo "No GPU was found. Run this on a machine with an NVIDIA card and its driver."; exit 1; \
	fi

test-benchmarks: $(VENV)/.installed-dev
	$(BIN)/$(PYTEST) benchmarks/test_*.py

install-newest:
	$(NEWEST_PYTHON) -m venv $(VENV)-newest
	$(VENV)-newest/bin/pip install --quiet --upgrade --upgrade-strategy eager --editable ".[dev]"

test-newest: install-newest
	$(VENV)-newest/bin/$(QUICK)

# Each dependency at the lower bound that pyproject.toml gives it.
test-oldest:
	$(OLDEST_PYTHON) -m venv $(VENV)-oldest
	sed -n 's/^  "\([a-z-]*\)>=\([0-9.]*\).*/\1==\2/p' pyproject.toml > $(VENV)-oldest/bounds.txt
	$(VENV)-oldest/bin/pip install --quiet --constraint $(VENV)-oldest/bounds.txt --editable ".[dev]"
	$(VENV)-oldest/bin/$(QUICK)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.installed-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --keep-going docs docs/_build

# Runs the manual's pages, and writes what they print and draw into them.
tutorials: $(VENV)/.installed
	$(BIN)/python docs/refresh.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/.installed

$(VENV)/.installed-$(CUDA): pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev,$(CUDA)]"
	touch $@ $(VENV)/.installed $(VENV)/.installed-dev

$(VENV)/.installed-docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[docs]"
	touch $@ $(VENV)/.installed
