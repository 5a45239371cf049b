PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint bench wire-check wheel-check version-check

demo: .venv/product
	@mkdir -p out
	$(BIN)/hwsim run --duration 10 --report out/demo.html --json out/demo.json
	$(BIN)/hwsim run find-fringe --lockstep --report out/fringe.html

test: .venv/tools
	$(BIN)/pytest -q -n 3 --dist worksteal

lint: .venv/tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/tools
	$(BIN)/pytest bench -q -s

wire-check: .venv/tools
	WHOLE_SUITE=1 $(BIN)/pytest -q -n 2 tests/programs/test_wires.py

wheel-check:
	.ci/wheel-check $(PYTHON)

version-check: .venv/tools
	.ci/version-check

.venv/product: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	@touch $@

.venv/tools: .venv/product
	$(BIN)/pip install --quiet --editable '.[dev]'
	@touch $@
