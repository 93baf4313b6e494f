PYTHON ?= python3
BIN := .venv/bin
# Each core has a test process, so more threads for BLAS would only wait on each other.
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n auto --dist worksteal

.PHONY: demo test test-slow test-all lint install-check

demo: .venv/product
	$(BIN)/imdpbridge run models/car-parking --method npe --out results/car-parking
	@if $(BIN)/python -c 'import stormpy' 2>/dev/null; then set -x; \
		$(BIN)/imdpbridge confirm results/car-parking --checker storm --out results/car-parking/confirmed; \
	else echo "stormpy is not installed, so Storm has not confirmed these bounds."; fi

test: .venv/dev
	$(PYTEST) -m "not slow"

test-slow: .venv/dev
	$(PYTEST) -m slow

test-all: .venv/dev
	$(PYTEST)

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# SOURCES may be any of wheel, sdist, git, lowest (the oldest dependencies) and upgrade (over the first release).
SOURCES ?= wheel
install-check: .venv/dev
	$(BIN)/python .ci/install_check.py $(SOURCES)

.venv/product: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=...")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	$(BIN)/pip install --quiet --only-binary stormpy --editable '.[storm]' \
		|| echo "stormpy cannot be installed here, so the bundled solver will do the checking."
	touch $@

.venv/dev: .venv/product
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@
