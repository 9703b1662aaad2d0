PYTHON ?= python3
NEWEST_PYTHON ?= python3.13
BIN := .venv/bin

.PHONY: demo test test-slow test-tutorials test-release test-exhaustive test-cuda test-lowest lint docs bench bench-gpu

demo: .venv/.base
	$(BIN)/jaxcens fit examples/data/bearings-23.csv --scheme "unified-hybrid(n=23,k=14,r=16,t1=90,t2=100)"
	$(BIN)/jaxcens study examples/studies/demo.toml

test: .venv/.dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadgroup

test-slow: .venv/.dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadgroup -m "slow and not exhaustive"

test-tutorials: .venv/.dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 -m tutorial tests/test_examples.py

test-release: test-exhaustive test-cuda test-lowest

test-exhaustive: .venv/.dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadgroup -m exhaustive

# The plug-in is kept apart, where no other command finds it. It needs no card, and none of CUDA's large libraries.
test-cuda: .venv/.dev
	version=$$($(BIN)/python -c 'import jaxlib; print(jaxlib.__version__)'); plugin=.venv/cuda-$$version; \
	test -d $$plugin || $(BIN)/pip install --quiet --disable-pip-version-check --no-deps --target $$plugin \
		jax-cuda12-plugin==$$version jax-cuda12-pjrt==$$version \
		nvidia-cuda-nvcc-cu12 nvidia-cuda-runtime-cu12 nvidia-nvjitlink-cu12 && \
	PYTHONPATH=$$plugin JAX_PLATFORMS=cpu $(BIN)/pytest -q -n auto --maxprocesses 4 -m cuda tests/devices

test-lowest: .venv/.dev
	$(BIN)/pip install --quiet --disable-pip-version-check uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv/lowest
	$(BIN)/uv pip install --quiet --python .venv/lowest --resolution lowest-direct --editable ".[dev]"
	.venv/lowest/bin/pytest -q -n auto --maxprocesses 4 --dist loadgroup -m "not exhaustive and not cuda and not tutorial"

# The newest JAX needs a newer Python than the oldest that we support.
.venv/newest/.base: pyproject.toml
	$(NEWEST_PYTHON) -m venv --clear .venv/newest
	.venv/newest/bin/pip install --quiet --disable-pip-version-check --editable ".[arviz]" pytest
	@touch $@

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

docs: .venv/.docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

bench: .venv/.bench
	$(BIN)/python benchmarks/run.py --write

bench-gpu: .venv/.bench .venv/.cuda
	$(BIN)/python benchmarks/run.py --write --only gpu

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jaxcens needs Python 3.11 or later: make PYTHON=python3.11 ...")'
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	@touch $@

.venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --disable-pip-version-check --editable ".[$*]"
	@touch $@
