# Each target installs what it needs into .venv, the first time and whenever pyproject.toml changes.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
ARGS ?=
FLOORS ?= .venv-floors
INSTALL_ARGS ?=
WORKERS ?= auto
MARKS ?= not slow

.PHONY: help demo test test-all floors lint bench docs pictures

help:
	@echo "make demo    fit four models to real data with the one engine"
	@echo "make test    run the tests (ARGS='-k name' selects some)"
	@echo "make test-all  also run the few slow ones, and every case of each sweep"
	@echo "make floors  run the tests on the oldest versions that pyproject.toml allows"
	@echo "make lint    run ruff and mypy"
	@echo "make docs    build the manual in build/site, with the tour as a notebook"
	@echo "make pictures  run the manual's examples and models/, and rewrite their output and pictures"
	@echo "make bench   time the engine beside its peers (ARGS='hmm-8 fa' selects rows)"

demo: $(VENV)/.base
	$(BIN)/python -m gmengine demo $(ARGS)

test: $(VENV)/.with-test
	PYTHONDONTWRITEBYTECODE= OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n $(WORKERS) --dist worksteal -m "$(MARKS)" $(ARGS)

test-all:
	$(MAKE) test MARKS=

# A second environment, in which each `name>=version` of pyproject.toml is held at exactly that version.
floors:
	mkdir -p $(FLOORS)
	grep -oE '"[a-z][][a-z0-9_-]*>=[0-9.]+' pyproject.toml | sed -E 's/"|\[.*\]//g; s/>=/==/' | grep -v ^setuptools > $(FLOORS)/pins.txt
	$(MAKE) test VENV=$(FLOORS) INSTALL_ARGS='--constraint $(FLOORS)/pins.txt --prefer-binary'

lint: $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy gmengine

docs: $(VENV)/.with-docs
	$(BIN)/python -m docs.tools reference
	$(BIN)/sphinx-build --quiet --fail-on-warning --nitpicky --fresh-env --doctree-dir build/doctrees docs build/site
	$(BIN)/python -m docs.tools notebook build/site/tour.ipynb

pictures: $(VENV)/.with-test
	$(BIN)/python -m docs.tools examples
	$(BIN)/python -m docs.tools gallery

bench: $(VENV)/.with-bench
	$(BIN)/python -m benchmarks $(ARGS)

$(VENV)/.base: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(None if sys.version_info >= (3, 11) else "gmengine needs Python 3.11 or later: make PYTHON=python3.11 ...")'
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-compile --disable-pip-version-check $(INSTALL_ARGS) --editable .
	@touch $@

$(VENV)/.with-%: $(VENV)/.base
	$(BIN)/python -m pip install --quiet --no-compile --disable-pip-version-check $(INSTALL_ARGS) --editable '.[$*]'
	@touch $@
