PYTHON ?= python3
BIN := .venv/bin
KERNELS := $(shell find service/farflung/core -name '*.py')

.PHONY: demo test lint format schemas bench smoke

demo: .venv/for-demo .venv/fresh-kernels
	@$(BIN)/farflung demo

test: .venv/for-development .venv/fresh-kernels
	$(BIN)/pytest --numprocesses 2 --dist worksteal $(ARGS)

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

bench: .venv/for-benchmarks .venv/fresh-kernels
	$(BIN)/python -m benchmarks $(ARGS)

smoke:
	deploy/smoke.sh

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' \
		|| { echo "farflung needs Python 3.11 or later. Install it, and run: make PYTHON=python3.11 $(MAKECMDGOALS)"; exit 1; }
	@$(PYTHON) -m venv .venv \
		|| { echo "Could not make a virtual environment. On Debian or Ubuntu, install python3-venv."; exit 1; }

.venv/for-demo: EXTRA := broker
.venv/for-development: EXTRA := dev
.venv/for-benchmarks: EXTRA := dev,bench
.venv/for-demo .venv/for-development .venv/for-benchmarks: pyproject.toml | $(BIN)/pip
	@echo "Installing farflung into .venv..."
	@$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[$(EXTRA)]' \
		|| { echo "pip could not install the packages. Check the network, proxy or package index, and run make again."; exit 1; }
	@touch $@

# Numba renews a cached kernel when its own file changes, but not when a kernel that it calls does.
.venv/fresh-kernels: $(KERNELS) | $(BIN)/pip
	@find service -name '*.nb[ic]' -delete
	@touch $@
