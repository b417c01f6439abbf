PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

NEWEST_PYTHON ?= python3.13
OLDEST_PYTHON ?= python3.11
PYTEST = pytest -n 2 --dist worksteal
QUICK = $(PYTEST) -m "not slow" tests

.PHONY: demo test test-benchmarks test-quick install-newest test-newest test-oldest lint docs tutorials

demo: $(VENV)/.installed
	$(BIN)/diffgames demo

test: $(VENV)/.installed-dev
	$(BIN)/$(PYTEST) -m "not xla_defaults"
	XLA_FLAGS= $(BIN)/$(PYTEST) -m xla_defaults

test-benchmarks: $(VENV)/.installed-dev
	$(BIN)/$(PYTEST) benchmarks/test_*.py

test-quick: $(VENV)/.installed-dev
	$(BIN)/$(QUICK)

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

$(VENV)/.installed-docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[docs]"
	touch $@ $(VENV)/.installed
