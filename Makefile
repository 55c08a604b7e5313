PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow lint docs

# pip leaves bytecode to the first import, which must keep it for the next process.
unexport PYTHONDONTWRITEBYTECODE

# Two workers share the cores, and idle BLAS threads would spin.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal --durations=20

demo: $(VENV)/plot
	mkdir -p output
	$(BIN)/jaxpart solve lozi --noise 0.01 --compare --plot output/demo.png

test: $(VENV)/test
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/test
	$(PYTEST) -m slow

lint: $(VENV)/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

$(BIN)/pip:
	$(PYTHON) -c 'import sys; sys.exit("jaxpart needs Python 3.11 or later; set PYTHON=" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv $(VENV)

# Each of these files records that the extra of that name is installed.
$(VENV)/plot $(VENV)/test $(VENV)/dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable ".[$(@F)]"
	touch $@
