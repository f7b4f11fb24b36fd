PYTHON ?= python3
BIN := .venv/bin
# uv is several times faster, but does not read pip's settings, such as a private index.
INSTALL = $(BIN)/uv pip install --quiet --python $(BIN)/python --editable "$(TARGET)" \
	|| $(BIN)/pip install --quiet --no-compile --editable "$(TARGET)"
# Nothing is compiled on installing. Without stored bytecode, every process would do it again.
unexport PYTHONDONTWRITEBYTECODE

# The newest JAX needs a newer Python than the package does.
NEWEST_PYTHON ?= python3.13
QUICK = tests/test_plain_jax.py tests/test_cache.py tests/simulation/test_storage.py

.PHONY: demo test test-slow test-newest lint docs notebooks

demo: .venv/.core
	$(BIN)/cyalt demo

test: .venv/.development
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -m "not slow"

test-slow: .venv/.development
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -m slow

test-newest: BIN = .venv-newest/bin
test-newest: TARGET = .[test]
test-newest:
	$(NEWEST_PYTHON) -m venv .venv-newest
	$(BIN)/pip install --quiet uv
	$(INSTALL)
	$(BIN)/python -c "import jax; print('JAX', jax.__version__)"
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal $(QUICK)

lint: .venv/.development
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

docs: .venv/.docs
	$(BIN)/sphinx-build -M html . build -c docs/site -E -W -q
	@echo "Open build/html/index.html"

notebooks: .venv/.development
	$(BIN)/python tests/notebook_runner.py

.venv/.core: TARGET = .
.venv/.core: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet uv
	$(INSTALL)
	touch $@

.venv/.development: TARGET = .[test,lint]
.venv/.development: .venv/.core
	$(INSTALL)
	touch $@

.venv/.docs: TARGET = .[docs]
.venv/.docs: .venv/.core
	$(INSTALL)
	touch $@
