VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo docs test test-slow lint

demo: $(VENV)/has-rydctl
	$(BIN)/rydctl solve sequences/problems/maxcut-08.json --problem maxcut --lab sim/labs/tutorial.toml --seed 1

# The tests already fill the cores, so idle BLAS threads would only spin.
test test-slow: export OMP_NUM_THREADS = 1
test test-slow: export OPENBLAS_NUM_THREADS = 1

test: $(VENV)/has-test
	$(BIN)/python -m pytest -n auto --dist worksteal -m "not slow"

test-slow: $(VENV)/has-test
	$(BIN)/python -m pytest -n auto --dist worksteal -m slow

docs: $(VENV)/has-docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs build/manual
	@echo "Open build/manual/index.html"

lint: $(VENV)/has-test $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(VENV)/has-python: .python-version
	@sh .ci/create-venv $(VENV)
	touch $@

$(VENV)/has-rydctl: pyproject.toml $(VENV)/has-python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

$(VENV)/has-test $(VENV)/has-lint $(VENV)/has-docs: $(VENV)/has-%: pyproject.toml $(VENV)/has-python
	$(BIN)/python -m pip install --quiet -e ".[$*]"
	touch $@
