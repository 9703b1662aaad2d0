PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-exhaustive test-lowest lint bench

demo: .venv/.base
	$(BIN)/jaxcens fit examples/data/bearings-23.csv --scheme "unified-hybrid(n=23,k=14,r=16,t1=90,t2=100)"
	$(BIN)/jaxcens study examples/studies/demo.toml

test: .venv/.dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadgroup

test-exhaustive: .venv/.dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadgroup -m exhaustive

test-lowest: .venv/.dev
	$(BIN)/pip install --quiet --disable-pip-version-check uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv/lowest
	$(BIN)/uv pip install --quiet --python .venv/lowest --resolution lowest-direct --editable ".[dev]"
	.venv/lowest/bin/pytest -q -n auto --maxprocesses 4 --dist loadgroup

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

bench: .venv/.bench
	$(BIN)/python benchmarks/run.py --write $(if $(BASELINES),--baselines $(BASELINES))

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jaxcens needs Python 3.11 or later: make PYTHON=python3.11 ...")'
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	@touch $@

.venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --disable-pip-version-check --editable ".[$*]"
	@touch $@
