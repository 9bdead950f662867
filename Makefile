PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint docs fuzz benchmarks calibration

demo: .venv/examples
	$(BIN)/python examples/cholangitis.py

test: .venv/dev
	$(BIN)/python -m pytest -q -n auto --dist loadgroup

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

docs: .venv/dev
	$(BIN)/mkdocs build --strict

fuzz: .venv/dev
	POSTCARD_FUZZ=50 $(BIN)/python -m pytest -q -n auto tests/fuzz

# The comparisons need R with survival, mmrm, estimatr, gsDesign and earth. Put Rscript on PATH, or set RSCRIPT.
benchmarks: .venv/dev
	for name in estimators analysis planning simulation release reading mars library survival visits clusters ordinal_and_strata sequential adaptive; do $(BIN)/python -m tests.benchmarks.$$name || exit; done

calibration: .venv/dev
	$(BIN)/python -m tests.calibration.run
	$(BIN)/python -m tests.calibration.survival
	$(BIN)/python -m tests.calibration.visits
	$(BIN)/python -m tests.calibration.ordinal
	$(BIN)/python -m tests.calibration.sparse_strata
	$(BIN)/python -m tests.calibration.looks
	$(BIN)/python -m tests.calibration.stopping
	$(BIN)/python -m tests.calibration.cross_fit
	$(BIN)/python -m tests.calibration.clusters
	$(BIN)/python -m tests.calibration.subgroups
	$(BIN)/python -m tests.calibration.adaptive
	$(BIN)/python -m tests.calibration.assumed
	$(BIN)/python -m tests.calibration.recommendation
	$(BIN)/python -m tests.calibration.score_panel
	$(BIN)/python -m tests.calibration.score_plans
	$(BIN)/python -m tests.calibration.run page

$(BIN)/python:
	$(PYTHON) -m venv .venv

# One stamp file for each set of extras.
.venv/examples .venv/dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$(@F)]"
	touch $@
