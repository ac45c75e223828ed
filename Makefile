PYTHON ?= python3
BIN := .venv/bin

.PHONY: install hw-demo test test-slow lint docs bench paper

install: .venv/installed

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@

hw-demo: install
	$(BIN)/qkm hw-demo --out out/hw-demo $(if $(BACKEND),--backend $(BACKEND)) $(ARGS)

# Where Python is set to keep no bytecode, each process that a test starts would compile it again.
test: install
	$(BIN)/python -m compileall -q qkm_runtime
	$(BIN)/pytest -n 2 --dist worksteal -m 'not slow' $(ARGS)

test-slow: install
	$(BIN)/python -m compileall -q qkm_runtime
	$(BIN)/pytest -n 2 --dist worksteal -m slow $(ARGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: install
	$(BIN)/python -m sphinx --quiet --fresh-env --fail-on-warning docs out/docs $(ARGS)
	@echo "Open out/docs/index.html"

bench: install
	QKM_BENCH_DATA='$(DATA)' $(BIN)/python -m tests.bench $(ARGS)

paper: install
	$(BIN)/qkm paper all --out out/paper $(ARGS)
