# Each target sets up what it needs in $(VENV). PYTHON must be 3.11 or newer.
PYTHON ?= $(shell command -v python3 || command -v python)
VENV ?= .venv
RUN = $(VENV)/bin/python
# The compiler for a GPU needs Python 3.12, and gets an environment of its own.
CHIPS_PYTHON ?= $(lastword python3.12 $(wildcard $(shell pyenv root 2>/dev/null)/versions/3.12*/bin/python))
CHIPS_VENV ?= .venv-chips
# The cases that it compiles. None means all.
CHIPS_CASES ?=
# What `make benchmark` measures. `python -m benchmarks --help` lists the others.
BENCHMARKS ?= speed costs first_fits fit_batches large_fits

.PHONY: demo test test-slow test-gpu lint docs pictures notebooks benchmark chips
.PRECIOUS: $(VENV)/.has-%

demo: $(VENV)/.has-core
	$(RUN) -m conic_jax demo

test: $(VENV)/.has-test
	$(RUN) -m pytest -q -n auto --maxprocesses 8 --dist worksteal -m "not slow"

test-slow: $(VENV)/.has-test
	$(RUN) -m pytest -q -n auto --maxprocesses 8 --dist worksteal -m slow

# In your own environment, which must have JAX with CUDA and the extra `test`.
test-gpu:
	JAX_PLATFORMS=cuda,cpu XLA_PYTHON_CLIENT_PREALLOCATE=false $(PYTHON) -m pytest -q -n 4 \
		tests/batch/test_paths.py tests/batch/test_batch.py tests/fitting/test_batches.py

lint: $(VENV)/.has-lint $(VENV)/.has-test
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy
	$(VENV)/bin/lint-imports --no-cache

docs: $(VENV)/.has-docs
	$(RUN) -m sphinx -q -E --fail-on-warning docs build/docs

pictures: $(VENV)/.has-test
	$(RUN) docs/pictures/draw.py

notebooks: $(VENV)/.has-notebooks
	PATH="$(abspath $(VENV))/bin:$$PATH" jupyter execute $(NOTEBOOK_FLAGS) notebooks/*.ipynb

benchmark: $(VENV)/.has-benchmarks
	$(RUN) -m benchmarks $(BENCHMARKS)

chips:
	$(MAKE) VENV=$(CHIPS_VENV) PYTHON=$(CHIPS_PYTHON) $(CHIPS_VENV)/.has-chips
	$(CHIPS_VENV)/bin/python -m benchmarks.accelerators $(CHIPS_CASES)

$(RUN):
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-core: pyproject.toml | $(RUN)
	$(RUN) -m pip install -q -e .
	touch $@

$(VENV)/.has-%: pyproject.toml | $(RUN)
	$(RUN) -m pip install -q -e ".[$*]"
	touch $@
