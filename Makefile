PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint docs test-oldest

demo: .venv/installed
	$(BIN)/prolific demo

# Two workers fill two cores, so the programs that they start get one BLAS thread each.
test: .venv/installed-for-tests
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal

lint: .venv/installed-for-tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual, in build/manual. It is built afresh, so that no warning hides in a cached page.
docs: .venv/installed-for-docs
	rm -rf build/manual
	$(BIN)/sphinx-build --quiet --fail-on-warning --keep-going docs build/manual
	@echo "Open build/manual/index.html"

# The tests on the lower bounds in pyproject.toml. They have wheels for Python 3.11 and 3.12.
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	sed -nE 's/.*"([a-z0-9-]+)(\[distributed\])?>=([0-9]+\.[0-9.]+)".*/\1==\3/p' pyproject.toml > .venv-oldest/bounds.txt
	.venv-oldest/bin/pip install --quiet -c .venv-oldest/bounds.txt -e ".[test,dask]"
	.venv-oldest/bin/pytest -n 2

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -e .
	touch $@

.venv/installed-for-tests: .venv/installed
	$(BIN)/pip install --quiet -e ".[test,lint,dask]"
	touch $@

.venv/installed-for-docs: .venv/installed
	$(BIN)/pip install --quiet -e ".[docs]"
	touch $@
