PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint notebooks

demo: .venv/.core
	$(BIN)/cyalt demo

test: .venv/.development
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

lint: .venv/.development
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

notebooks: .venv/.development
	$(BIN)/python tests/notebook_runner.py notebooks/*.ipynb

.venv/.core: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --editable .
	touch $@

.venv/.development: .venv/.core
	$(BIN)/pip install --quiet --no-compile --editable ".[test,lint]"
	touch $@
