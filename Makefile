PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
export PATH := $(BIN):$(PATH)
export OMP_NUM_THREADS := 1
# The tests start many processes, and each would compile every library again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo docs test

demo: .venv/demo
	$(BIN)/mpiexec -n 2 $(BIN)/pyomo-ucb decide models/product_mix.py --data scenario_trees/product_mix.csv

docs: .venv/docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build
	@echo "The manual is in site/index.html"

test: .venv/test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/pytest -q -n 2 --dist worksteal

.venv/pyvenv.cfg:
	$(PYTHON) -m venv .venv

.venv/demo: setup.cfg | .venv/pyvenv.cfg
	$(BIN)/pip install -q -e '.[mpich]'
	touch $@

.venv/docs: setup.cfg | .venv/pyvenv.cfg
	$(BIN)/pip install -q -e '.[docs]'
	touch $@

.venv/test: setup.cfg | .venv/pyvenv.cfg
	$(BIN)/pip install -q --no-compile -e '.[mpich,dev]'
	touch $@
