PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
LOWEST = $(VENV)-lowest
# uv installs in seconds, since it compiles no bytecode. So Python must be free to keep its own.
unexport PYTHONDONTWRITEBYTECODE
# Each core has a process of tests, and idle threads of BLAS and OpenMP would spin on the others.
PYTEST = OPENBLAS_NUM_THREADS=1 OMP_WAIT_POLICY=passive \
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-quick test-lowest lint notebooks bench bench-quick bench-scale

demo: $(VENV)/.package
	$(BIN)/dasksparse demo

test: $(VENV)/.tools
	$(PYTEST)

test-quick: $(VENV)/.tools
	$(PYTEST) -m quick $$(grep -rl --include='test_*.py' pytest.mark.quick tests)

# Only files with the mark are collected, since others import oracles that are not installed here.
test-lowest: $(LOWEST)/.package
	$(LOWEST)/bin/pytest -m lowest --disable-warnings \
		$$(grep -rl --include='test_*.py' pytest.mark.lowest tests)

lint: $(VENV)/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

notebooks: $(VENV)/.tools
	$(BIN)/python notebooks/renew.py

bench: $(VENV)/.package
	$(BIN)/python benchmarks/run.py

bench-quick: $(VENV)/.package
	$(BIN)/python benchmarks/run.py --quick

bench-scale: $(VENV)/.package
	$(BIN)/python benchmarks/run.py memory growth anomaly_growth largest
	$(BIN)/python benchmarks/scaling.py
	$(BIN)/python benchmarks/experiments.py

$(VENV)/.package: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet uv
	$(BIN)/uv pip install --quiet --python $(VENV) --editable .
	touch $@

$(VENV)/.tools: $(VENV)/.package
	$(BIN)/uv pip install --quiet --python $(VENV) --editable ".[test,lint]"
	touch $@

$(LOWEST)/.package: pyproject.toml
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/pip install --quiet uv
	$(LOWEST)/bin/uv pip install --quiet --python $(LOWEST) --resolution lowest-direct --editable ".[s3]"
	$(LOWEST)/bin/uv pip install --quiet --python $(LOWEST) hypothesis pytest
	touch $@
