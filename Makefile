PYTHON ?= python3
VENV ?= .venv

.PHONY: demo test quick slow lint docs gallery notebooks studies benchmarks

demo: $(VENV)/has-core
	$(VENV)/bin/jaxmoveout demo

test: $(VENV)/has-test
	$(VENV)/bin/pytest -q -n 2 --dist worksteal -m "not slow"

# Under a minute: the files, the design rules and one path through each kernel of an inversion.
quick: $(VENV)/has-test
	$(VENV)/bin/pytest -q -n 2 --dist worksteal -m quick

# The longest tests; derivatives of fits and of errors through ray tracing; and several devices.
slow: $(VENV)/has-test
	$(VENV)/bin/pytest -q -n 2 --dist worksteal -m slow
	$(VENV)/bin/pytest -q -n 2 --dist worksteal tests/run_derivatives.py
	JAX_NUM_CPU_DEVICES=4 $(VENV)/bin/pytest -q -n 2 --dist worksteal tests/run_devices.py

lint: $(VENV)/has-lint
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy

# The manual, as site/index.html. A broken link or docstring fails it.
docs: $(VENV)/has-docs
	PATH="$(abspath $(VENV))/bin:$$PATH" PYTHONPATH=tools zensical build --clean --strict

# Renews the manual's pictures, and checks its numbers against what the studies print.
gallery: $(VENV)/has-core
	$(VENV)/bin/python tools/gallery.py

# Every study, at reduced size.
studies: $(VENV)/has-test
	$(VENV)/bin/pytest -q -n 2 --dist worksteal tests/run_studies.py

# The notebooks at reduced size, and the examples in the README and the manual.
notebooks: $(VENV)/has-notebooks $(VENV)/has-test
	$(VENV)/bin/pytest -q -n 2 tests/run_examples.py

benchmarks: $(VENV)/has-benchmarks
	$(VENV)/bin/python benchmarks/run.py

$(VENV)/has-core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/pip install -q -e .
	touch $@

$(VENV)/has-%: $(VENV)/has-core
	$(VENV)/bin/pip install -q -e '.[$*]'
	touch $@
