PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# Without bytecode, every process that a test starts would compile JAX's source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test validate test-lowest lint docs pages benchmarks

demo: $(VENV)/.installed
	$(BIN)/ddvms run burgers

test: $(VENV)/.installed-test
	$(BIN)/pytest -n 2

validate: $(VENV)/.installed-test
	$(BIN)/pytest -n 2 -m sweep

# All tests, the sweeps too, with the lowest version of each dependency that pyproject.toml allows.
test-lowest:
	$(PYTHON) -m venv --clear $(VENV)-lowest
	$(VENV)-lowest/bin/python -m pip install --quiet $$($(PYTHON) tests/lowest.py) --editable ".[test]"
	$(VENV)-lowest/bin/pytest -n 2 -m ""

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.installed-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build
	@echo "The manual is in build/site/index.html"

pages: $(VENV)/.installed-test
	$(BIN)/python tests/pages.py

benchmarks: $(VENV)/.installed-bench
	$(BIN)/python benchmarks/run.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@ $(if $(filter dev,$*),$(VENV)/.installed-test $(VENV)/.installed-docs)
