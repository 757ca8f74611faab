PYTHON ?= python3
NEWEST ?= python3.14
BIN := .venv/bin
INSTALL := $(if $(shell command -v uv),uv pip install --compile-bytecode --python $(BIN)/python,$(BIN)/pip install --disable-pip-version-check)

.PHONY: docs bench-data test-newest demo test test-quick lint format schemas bench smoke lock test-oldest kernels

demo: .venv/for-demo
	@$(BIN)/farflung demo

test: kernels
	$(BIN)/pytest --numprocesses 4 --dist loadgroup $(ARGS)

test-quick: kernels
	FARFLUNG_TEST_STORIES=100 $(BIN)/pytest --numprocesses auto --dist worksteal --quick $(ARGS)

# Compiled once, and not by each process of the tests.
kernels: .venv/for-development
	@$(BIN)/farflung compile

# The tests again, on the lowest versions that pyproject.toml allows.
# The schema registry's tests are left out: they need serializers that the oldest confluent-kafka lacks.
test-oldest: .venv/for-development
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python build/oldest
	$(BIN)/uv pip compile --quiet --python build/oldest/bin/python --resolution lowest-direct \
		--extra broker --extra chem --extra fast --extra hdf5 --extra msk --extra plot \
		--extra registry --extra spark --extra text pyproject.toml > build/oldest/versions.txt
	$(BIN)/uv pip install --quiet --compile-bytecode --python build/oldest/bin/python --constraint build/oldest/versions.txt --editable '.[dev]'
	NUMBA_CACHE_DIR=$(CURDIR)/build/oldest/kernels build/oldest/bin/farflung compile
	NUMBA_CACHE_DIR=$(CURDIR)/build/oldest/kernels build/oldest/bin/pytest --numprocesses 4 --dist loadgroup \
		--ignore tests/kafka/test_registry.py $(ARGS)

# Every extra must have wheels there. PySpark has none for any Python, and needs no compiler.
build/newest/installed: pyproject.toml requirements.lock | .venv/for-development
	$(BIN)/uv venv --quiet --clear --python $(NEWEST) build/newest
	$(BIN)/uv pip install --quiet --python build/newest/bin/python --only-binary :all: --no-binary pyspark \
		--no-binary farflung --constraint requirements.lock --editable '.[dev]'
	NUMBA_CACHE_DIR=$(CURDIR)/build/newest/kernels build/newest/bin/farflung compile
	@touch $@

test-newest: export NUMBA_CACHE_DIR := $(CURDIR)/build/newest/kernels
test-newest: build/newest/installed
	FARFLUNG_TEST_STORIES=100 build/newest/bin/pytest --numprocesses auto --dist worksteal --quick $(ARGS)
	build/newest/bin/farflung demo

lock: .venv/for-development
	$(BIN)/uv pip compile --quiet --universal --python-version 3.11 --no-header --no-annotate --upgrade \
		--extra dev --output-file requirements.lock pyproject.toml

lint: .venv/for-development
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: .venv/for-development
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

schemas: .venv/for-development
	$(BIN)/python -m farflung.messages.schemas schemas
	$(BIN)/python -m tests.support.reference

docs: .venv/for-development
	$(BIN)/python -m tests.support.reference
	$(BIN)/zensical build --clean --strict

bench-data: .venv/for-benchmarks
	$(BIN)/python -m benchmarks.fetch $(ARGS)

bench: .venv/for-benchmarks
	$(BIN)/python -m benchmarks $(ARGS)

smoke:
	deploy/smoke.sh

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' \
		|| { echo "farflung needs Python 3.11 or later. Install it, and run: make PYTHON=python3.11 $(MAKECMDGOALS)"; exit 1; }
	@$(PYTHON) -m venv .venv \
		|| { echo "Could not make a virtual environment. On Debian or Ubuntu, install python3-venv."; exit 1; }

.venv/for-demo: WHAT := '.[broker]'
.venv/for-development: WHAT := '.[dev]' --constraint requirements.lock
.venv/for-benchmarks: WHAT := '.[dev,bench]'
.venv/for-demo .venv/for-development .venv/for-benchmarks: pyproject.toml requirements.lock | $(BIN)/pip
	@echo "Installing farflung into .venv..."
	@$(INSTALL) --quiet --editable $(WHAT) \
		|| { echo "Could not install the packages. Check the network, proxy or package index, and run make again."; exit 1; }
	@touch $@
