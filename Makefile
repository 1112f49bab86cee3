PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# OR-Tools needs an older protobuf than Pierra does, so it has an environment of its own.
PDLP := $(VENV)/pdlp

.PHONY: demo install test lint generate bench reproduce soak

demo: $(VENV)/.runtime
	$(BIN)/python examples/demo.py

install: $(VENV)/.dev

test: $(VENV)/.dev
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python protos/generate.py --check

generate: $(VENV)/.dev
	$(BIN)/python protos/generate.py
	$(BIN)/pierra schema > docs/problem.schema.json

bench: $(VENV)/.bench $(VENV)/.dev $(PDLP)/.ready
	$(BIN)/python -m benchmarks.peers
	PDLP_PYTHON=$(PDLP)/bin/python $(BIN)/python -m benchmarks.shared_rows
	$(BIN)/python -m benchmarks.scaling
	$(BIN)/python -m benchmarks.service
	$(BIN)/python -m benchmarks.discrete
	$(BIN)/python -m benchmarks.cvxpy_solver
	$(BIN)/python -m benchmarks.readers
	$(BIN)/python -m benchmarks.recovery

reproduce: $(VENV)/.dev
	$(BIN)/python -m benchmarks.reproduce

soak: $(VENV)/.dev
	$(BIN)/python -m benchmarks.soak

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(PDLP)/.ready: | $(BIN)/python
	$(PYTHON) -m venv $(PDLP)
	$(PDLP)/bin/python -m pip install --quiet "ortools>=9.15" psutil scipy
	touch $@

$(VENV)/.runtime: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev $(VENV)/.bench: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
