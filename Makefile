PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist loadfile
COMPILERS ?= .venv-accelerators
OFFLINE = experiments/accelerators/offline
# The extra for this machine's accelerator: cuda, tpu, or none.
DEVICE ?= $(if $(wildcard /dev/nvidia0 /dev/dxg),cuda,$(if $(wildcard /dev/accel0 /dev/vfio/0),tpu))

.PHONY: demo test test-thorough lint docs redraw bench benchmark accelerators network-can-be-cut clean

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

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

redraw: $(VENV)/.dev
	REDRAW=1 $(BIN)/python -m pytest tests/test_docs.py

bench: $(VENV)/.bench
	$(BIN)/python experiments/first_answer.py

benchmark:
	$(PYTHON) -m venv .venv-device
	.venv-device/bin/python -m pip install --quiet --editable ".$(if $(DEVICE),[$(DEVICE)])"
	.venv-device/bin/python experiments/on_device.py $(ARGS)

accelerators: network-can-be-cut $(COMPILERS)/.compilers
	$(OFFLINE) $(COMPILERS) experiments/accelerators/check.py $(ARGS)

network-can-be-cut:
	@$(OFFLINE)

$(COMPILERS)/.compilers: pyproject.toml experiments/accelerators/requirements.txt
	$(PYTHON) -m venv $(COMPILERS)
	$(COMPILERS)/bin/python -m pip install --quiet --editable . -r experiments/accelerators/requirements.txt
	touch $@

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev $(VENV)/.docs $(VENV)/.bench: $(VENV)/.%: $(VENV)/.base
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

clean:
	rm -rf .venv .venv-newest .venv-accelerators .venv-device build site *.egg-info
