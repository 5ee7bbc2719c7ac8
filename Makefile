PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed
LOWEST ?= build/lowest
IN_PARALLEL := --numprocesses auto --maxprocesses 5 --dist worksteal

.PHONY: demo test lint schema clients bench constraints lowest

demo: $(INSTALLED)  ## The example app and GraphiQL on simulated providers. ARGS="--port 9000" passes flags.
	$(BIN)/invoice-gateway demo $(ARGS)

test: $(INSTALLED)
	$(BIN)/pytest $(IN_PARALLEL) $(ARGS)

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

schema: $(INSTALLED)  ## Rewrites schema.graphql from the Strawberry types.
	$(BIN)/invoice-gateway schema > schema.graphql

clients: tests/clients/node_modules  ## What the tests of real clients and of GraphiQL need from npm.

bench: $(INSTALLED) benchmarks/peers/node_modules  ## Needs wrk, Node.js and two cores.
	$(BIN)/python -m benchmarks.compare $(ARGS)

bench-%: $(INSTALLED)  ## bench-lists, -mirror, -files, -resilience, -limits or -stalls.
	$(BIN)/python -m benchmarks.$* $(ARGS)

constraints:  ## Pins the newest versions that pyproject.toml allows.
	rm -rf .venv && $(PYTHON) -m venv .venv && $(BIN)/pip install --quiet --editable '.[dev]'
	$(BIN)/pip freeze --exclude-editable > constraints.txt

lowest:  ## Tests the lowest versions that pyproject.toml allows, in an environment of their own.
	$(PYTHON) -m venv --clear $(LOWEST) && $(LOWEST)/bin/pip install --quiet uv
	$(LOWEST)/bin/uv pip compile --quiet --python $(LOWEST) --resolution lowest-direct \
	  --extra files --extra postgres --extra redis --extra otel --output-file $(LOWEST)/lowest.txt pyproject.toml
	$(LOWEST)/bin/uv pip install --quiet --python $(LOWEST) --constraint $(LOWEST)/lowest.txt --editable '.[dev]'
	$(LOWEST)/bin/pytest $(or $(ARGS),$(IN_PARALLEL))

$(INSTALLED): pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt --editable '.[dev]'
	touch $@

%/node_modules: %/package.json %/package-lock.json
	cd $* && npm ci --no-audit --no-fund
	touch $@
