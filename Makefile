# Each target makes .venv and installs what it needs. Choose the interpreter with PYTHON=python3.12.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint notebooks bench speed

demo: .venv/with-fast
	$(BIN)/convexsched compare paper-fig9

test: .venv/with-test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4

lint: .venv/with-lint .venv/with-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# NOTEBOOK_FLAGS=--inplace stores the new outputs.
notebooks: .venv/with-notebooks
	PATH="$(CURDIR)/$(BIN):$$PATH" jupyter-execute $(NOTEBOOK_FLAGS) notebooks/*.ipynb

bench: .venv/with-fast
	$(BIN)/convexsched solve paper-fig9 --plot docs/fig9.png
	$(BIN)/convexsched size solar-sensor --curve --deadline "14 d" --plot docs/sensor-curve.png
	$(BIN)/python benchmarks/publish.py

speed: .venv/with-fast
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/banded.py
	$(BIN)/python benchmarks/water.py slots minutes
	$(BIN)/python benchmarks/sizing.py
	$(BIN)/python benchmarks/networks.py speed
	$(BIN)/python benchmarks/checking.py
	$(BIN)/python benchmarks/online.py
	$(BIN)/python benchmarks/loading.py

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"convexsched needs Python 3.11 or later: name one, as in make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/with-%: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[$*]'
	@touch $@
