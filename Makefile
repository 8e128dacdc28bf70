PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint lock

demo: .venv/ready
	$(BIN)/cellsift demo

# Without npm, the accessibility tests skip. Many tests start a process, which should find the source compiled.
# Each of the two workers has a core, so further threads would only wait for each other.
test: .venv/ready $(if $(shell command -v npm),node_modules/ready)
	$(BIN)/python -m compileall -q src
	POLARS_MAX_THREADS=1 OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal -q

lint: .venv/ready node_modules/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/djlint --lint src/cellsift
	node_modules/.bin/biome lint --error-on-warnings

# Needs uv. The result is a plain requirements file, so that set-up needs only pip.
lock:
	uv pip compile --quiet --universal --python-version 3.11 --all-extras --group dev --no-header --no-annotate \
		pyproject.toml -o requirements.lock

.venv/ready: pyproject.toml requirements.lock
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --requirement requirements.lock
	$(BIN)/python -m pip install --quiet --no-deps --editable .
	touch $@

# The linter of scripts and styles, and the accessibility check. cellsift itself needs no Node.js.
node_modules/ready: package.json package-lock.json
	npm ci --ignore-scripts --no-audit --no-fund
	touch $@
