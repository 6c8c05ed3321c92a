PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
export PATH := $(BIN):$(PATH)
ASV := $(BIN)/asv run --python=same --show-stderr

.PHONY: demo test test-bounds test-plain test-newest test-oldest test-extras lint notebooks docs bench bench-compare bench-once headline wheel-check

demo: $(VENV)/with-core
	$(BIN)/karush demo

test: $(VENV)/with-test
	$(BIN)/python -m pytest -q

test-bounds: $(VENV)/with-test
	NUMBA_BOUNDSCHECK=1 $(BIN)/python -m pytest -q -p no:cacheprovider

test-plain: $(VENV)/with-test
	KARUSH_PLAIN_NUMBA=1 $(BIN)/python -m pytest -q -p no:cacheprovider tests/kernels/compiler/test_plain.py

# With bounds checks, so that one run serves for both.
test-newest:
	$(MAKE) test-bounds VENV=.venv-newest PYTHON="$$($(PYTHON) .ci/newest)"

test-oldest:
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/python -m pip install --quiet --editable ".[test]" $$($(PYTHON) .ci/oldest)
	PATH="$(abspath .venv-oldest)/bin:$$PATH" python -m pytest -q -p no:cacheprovider

test-extras: $(VENV)/with-extras
	$(BIN)/python -m pytest -q tests/package/interfaces tests/package/test_batch.py tests/test_docs.py \
		tests/test_reference.py tests/test_benchmarks.py tests/test_paper_benchmarks.py

lint: $(VENV)/with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

notebooks: $(VENV)/with-dev
	$(BIN)/python notebooks/run.py

# The site needs no network, to build or to read. A warning is an error.
docs: $(VENV)/with-docs
	rm -rf docs/generated
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . build/site
	@echo "The site is in build/site/index.html"

# asv runs in this environment, so it needs no network.
bench: $(VENV)/with-dev
	$(BIN)/asv machine --yes
	OPENBLAS_NUM_THREADS=1 $(ASV) --set-commit-hash $$(git rev-parse HEAD)
	$(BIN)/asv publish --no-pull
	@echo "The report is in .asv/html. To view it: $(VENV)/bin/asv preview"

# asv builds and times two commits, and fails if one of the chosen benchmarks has slowed by a quarter.
BASE ?= HEAD~1
ONLY ?= .
bench-compare: $(VENV)/with-dev
	$(BIN)/asv machine --yes
	$(BIN)/asv continuous --factor 1.25 --split --show-stderr --bench '$(ONLY)' $(BASE) HEAD

bench-once: $(VENV)/with-dev
	$(BIN)/asv machine --yes
	OPENBLAS_NUM_THREADS=1 $(ASV) --quick --dry-run

# The README's figures. docs/benchmarks.md says what goes in DATA.
DATA ?= data
COMPARE = mkdir -p build && $(BIN)/python -m benchmarks $(1) $(2) --save build/$(1).csv
headline: $(VENV)/with-peers
	$(call COMPARE,qp,$(DATA)/maros_meszaros)
	$(call COMPARE,resolve,$(DATA)/mpc $(DATA)/maros_meszaros)
	$(call COMPARE,dense)
	$(call COMPARE,loops)
	$(call COMPARE,field,$(DATA)/pglib)
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m asv_benchmarks.real_time
	$(BIN)/python -m benchmarks report build/qp.csv --profile build/profile.png

wheel-check: $(VENV)/with-dev
	PYTHON=$(BIN)/python bash .ci/check-wheel

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/with-core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# One release of PyTorch, so that pip can take a CPU build that is at hand. The import keeps the
# tests from being skipped.
$(VENV)/with-extras: $(VENV)/with-test
	$(BIN)/python -m pip install --quiet torch==2.13.0
	$(BIN)/python -m pip install --quiet --no-deps qpth
	$(BIN)/python -m pip install --quiet --editable ".[cvxpy,qpsolvers,casadi,pyomo,jax,dask,peers]"
	$(BIN)/python -c "import torch, cvxpy, casadi, pyomo, jax, distributed, daqp, ipyopt, osqp, piqp"
	touch $@

$(VENV)/with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
