PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist loadfile

.PHONY: demo test test-thorough lint bench clean

demo: $(VENV)/.base
	$(BIN)/python experiments/demo.py

test: $(VENV)/.dev
	$(PYTEST) -m "not thorough" --ignore tests/certificate
	OPTIMISED=1 $(PYTEST) -m "not thorough" --dist load tests/certificate

test-thorough: $(VENV)/.dev
	$(PYTEST) -m thorough --ignore tests/certificate
	OPTIMISED=1 $(PYTEST) -m thorough --dist load tests/certificate

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.bench
	$(BIN)/python experiments/first_answer.py

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev $(VENV)/.bench: $(VENV)/.%: $(VENV)/.base
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

clean:
	rm -rf .venv .venv-newest build *.egg-info
