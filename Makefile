PYTHON ?= python3
VENV ?= .venv
# The extra that holds rpy2: r46 for R 4.6 or later.
R_EXTRA ?= r
BIN := $(VENV)/bin
# The matrices are small, so BLAS threads only compete with the test workers.
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 VECLIB_MAXIMUM_THREADS=1

.PHONY: demo test lint bench docs figures vignettes ensure-r
# Two pips must not write to one environment at once.
.NOTPARALLEL:

demo: $(VENV)/.installed
	$(BIN)/python -m qlpspline._demo

# ensure-r comes before the extra `r`, since rpy2 builds against R.
# Many tests start a Python of their own, which is quicker with compiled files.
test: ensure-r $(VENV)/.installed-test $(VENV)/.installed-$(R_EXTRA)
	$(BIN)/python -m compileall -q qlpspline rbridge
	$(ONE_THREAD) $(BIN)/python -m pytest -n 2 --dist loadfile --no-loadscope-reorder $(PYTEST_ARGS)

lint: $(VENV)/.installed-test
	$(BIN)/python -m ruff check .
	$(BIN)/python -m ruff format --check .
	$(BIN)/python -m mypy
	$(BIN)/lint-imports --no-cache

bench: ensure-r $(VENV)/.installed-bench $(VENV)/.installed-$(R_EXTRA)
	$(BIN)/python benchmarks/run.py

docs: $(VENV)/.installed-docs
	$(BIN)/python -m sphinx -q -E -W --keep-going -c docs . build/site

figures: vignettes
	$(BIN)/python docs/figures/build.py
	$(ONE_THREAD) $(BIN)/python benchmarks/scaling.py

vignettes: ensure-r $(VENV)/.installed-vignettes $(VENV)/.installed-$(R_EXTRA)
	$(ONE_THREAD) $(BIN)/python vignettes/build.py

ensure-r: | $(BIN)/pip
	@PYTHON=$(BIN)/python sh scripts/ensure-r.sh

# The target is pip, because a venv that fails for lack of ensurepip still leaves a python.
$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or \
	sys.exit("qlpspline needs Python 3.11 or later. Name one, as in: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: setup.cfg pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	@touch $@

$(VENV)/.installed-%: setup.cfg pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[$*]'
	@touch $@ $(VENV)/.installed
