# Each target sets up what it needs in $(VENV). PYTHON must be 3.11 or newer.
PYTHON ?= $(shell command -v python3 || command -v python)
VENV ?= .venv
RUN = $(VENV)/bin/python

.PHONY: demo test lint notebooks benchmark
.PRECIOUS: $(VENV)/.has-%

demo: $(VENV)/.has-core
	$(RUN) -m conic_jax demo

test: $(VENV)/.has-test
	$(RUN) -m pytest -q -n auto --maxprocesses 8

lint: $(VENV)/.has-lint $(VENV)/.has-test
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy
	$(VENV)/bin/lint-imports --no-cache

notebooks: $(VENV)/.has-notebooks
	PATH="$(abspath $(VENV))/bin:$$PATH" jupyter execute $(NOTEBOOK_FLAGS) notebooks/*.ipynb

benchmark: $(VENV)/.has-benchmarks
	$(RUN) -m benchmarks.speed
	$(RUN) -m benchmarks.fit_speed

$(RUN):
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-core: pyproject.toml | $(RUN)
	$(RUN) -m pip install -q -e .
	touch $@

$(VENV)/.has-%: pyproject.toml | $(RUN)
	$(RUN) -m pip install -q -e ".[$*]"
	touch $@
