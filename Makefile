# Every target sets up what it needs in .venv. PYTHON must be 3.11 or later.
PYTHON ?= python3
BIN := .venv/bin
ON_KAFKA := tests/adapters/kafka/test_cluster.py

.PHONY: demo kernels test test-bounds test-fleet bench docs lint typecheck

demo: .venv/installed-demo
	$(BIN)/streamkoop demo

# Ahead of the tests, whose processes would each compile the same kernels at the same time.
kernels: .venv/installed-test
	$(BIN)/streamkoop compile

test: kernels
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal --ignore $(ON_KAFKA)

# The tests with the oddest streams again, on kernels that check every index.
test-bounds: .venv/installed-test
	NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR=build/checked-kernels $(BIN)/pytest @tests/odd-streams.txt

test-fleet: kernels
	$(BIN)/pytest $(ON_KAFKA)

bench: .venv/installed-bench
	$(BIN)/python benchmarks/speed.py

# Any warning fails it, and so a broken link or anchor does. A cache would hide those of unchanged pages.
docs: .venv/installed-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/docs

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# mypy cannot follow adapters/ to streamkoop.adapters, so it checks the tree as it is installed.
typecheck: .venv/installed-dev
	rm -rf build/lib build/typecheck
	$(BIN)/pip install --quiet --no-deps --no-compile --target build/typecheck .
	cd build/typecheck && ../../$(BIN)/mypy --config-file ../../pyproject.toml streamkoop

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	@# Before 23.1, pip backtracks for many minutes over a bound on pydantic.
	$(BIN)/pip install --quiet --disable-pip-version-check 'pip>=23.1'

# One stamp for each extra in pyproject.toml.
.venv/installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[$*]'
	touch $@
