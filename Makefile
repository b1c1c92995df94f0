PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint bench wheel-check libiio chromium

demo: .venv/.installed
	$(BIN)/testbed demo

# The tests are shuffled. To repeat the printed seed: make test PYTEST_ARGS=--randomly-seed=SEED
# They start many processes, which would each compile the package if Python may not cache it.
test: .venv/.installed-dev libiio
	$(BIN)/python -m compileall -q testbed
	$(BIN)/pytest -n 2 --dist worksteal $(PYTEST_ARGS)

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.installed-dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks

wheel-check:
	PYTHON=$(PYTHON) sh scripts/check-install.sh

libiio:
	@sh scripts/install-libiio.sh

chromium:
	@sh scripts/apt-install.sh chromedriver "chromium chromium-driver" "the live page" \
		"put chromium and chromedriver on the PATH"

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "Python 3.11 or later is needed: make PYTHON=python3.11 ..."; exit 1; }
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet -e .
	@touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet -e '.[dev]'
	@touch $@ .venv/.installed
