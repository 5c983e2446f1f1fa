PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed
BENCHMARKS := accuracy decisions distributions schedule feeds ledger rules gam reconcilers pipeline daily reading scale cluster

.PHONY: demo test lint reference benchmark

demo: $(INSTALLED)
	$(BIN)/hplug demo --out demo

test: $(INSTALLED)
	$(BIN)/pytest -n auto --dist loadfile

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

reference: $(INSTALLED)
	$(BIN)/python docs/make_reference.py

benchmark: $(INSTALLED)
	set -e; for name in $(BENCHMARKS); do $(BIN)/python benchmarks/$$name.py; done

$(INSTALLED): pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "hplug needs Python 3.11 or later: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	@# pip compiles all but editable packages, and Python may be set to keep no bytecode itself.
	$(BIN)/python -m compileall -q hplug_*/src
	touch $@
