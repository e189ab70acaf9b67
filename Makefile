# Each target sets up what it needs, in .venv. Only Python 3.11 or later is assumed.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
DEMO ?=
PYTEST ?= -n 2

.PHONY: demo quick test lint bench packages

demo: $(VENV)/.base
	$(BIN)/csemrt demo $(DEMO)

test: $(VENV)/.dev packages
	$(BIN)/python -m pytest $(PYTEST)

quick: $(VENV)/.dev
	$(BIN)/python -m pytest -m 'not slow' $(PYTEST)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.dev packages
	$(BIN)/python -m benchmarks.speed

packages:
	@sh tests/packages.sh

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "csemrt needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check -e .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check -e '.[dev]'
	touch $@ $(VENV)/.base
