PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint bench bench-quick bench-scale

demo: $(VENV)/.package
	$(BIN)/dasksparse demo

test: $(VENV)/.tools
	$(BIN)/pytest --numprocesses auto --maxprocesses 4

lint: $(VENV)/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.package
	$(BIN)/python benchmarks/run.py

bench-quick: $(VENV)/.package
	$(BIN)/python benchmarks/run.py --quick

bench-scale: $(VENV)/.package
	$(BIN)/python benchmarks/run.py memory growth largest

$(VENV)/.package: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.tools: $(VENV)/.package
	$(BIN)/pip install --quiet --editable ".[test,lint]"
	touch $@
