# Each target sets up the environment that it needs. Add CUDA=12 or CUDA=13 to use a GPU.
PYTHON ?= $(shell for name in python3 python3.11 python; do \
	$$name -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && echo $$name && break; done)
VENV := .venv$(CUDA)
BIN := $(VENV)/bin

EXTRAS_run := $(if $(CUDA),[cuda$(CUDA)])
EXTRAS_test := [test,$(if $(CUDA),cuda$(CUDA),cuda-checks)]
EXTRAS_lint := [lint]

.PHONY: demo test lint benchmark

demo: $(VENV)/has-run
	$(BIN)/gputdi demo -o demo --overwrite

test: $(VENV)/has-test
	$(BIN)/pytest -n 2 --dist worksteal

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: $(VENV)/has-test
	$(BIN)/python -m benchmarks.speed $(ARGS)

$(VENV)/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable ".$(EXTRAS_$*)"
	@touch $@

$(BIN)/pip:
	$(or $(PYTHON),$(error gputdi needs Python 3.11 or later; name one with PYTHON=)) -m venv $(VENV)
