VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test evidence setup lint packaging versions benchmark docs

demo: $(VENV)/minimal
	$(BIN)/python examples/van_drivers.py

test: $(VENV)/ready
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --quiet --numprocesses=2 -m 'not slow'

evidence: $(VENV)/ready
	$(BIN)/python -m pytest --quiet -m slow

lint: $(VENV)/ready
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[lint]'
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

packaging: $(VENV)/ready
	$(BIN)/python scripts/check_install.py
	$(BIN)/python scripts/check_wheels.py

versions: $(VENV)/ready
	$(BIN)/python -m pip install --quiet --disable-pip-version-check uv
	bash scripts/check_versions.sh $(VENV) $(TESTS)

benchmark: $(VENV)/ready
	$(BIN)/python tests/benchmarks/run.py

docs: $(VENV)/ready
	$(BIN)/python scripts/list_defaults.py > docs/defaults.md
	$(BIN)/mkdocs build --strict

setup:
	bash scripts/setup.sh $(VENV)

$(VENV)/minimal: pyproject.toml scripts/setup.sh
	bash scripts/setup.sh $(VENV) minimal

$(VENV)/ready: pyproject.toml scripts/setup.sh
	bash scripts/setup.sh $(VENV)
