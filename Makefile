PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# SimOpt needs an older NumPy than the other tests run on, so it gets an environment of its own.
# The benchmarks' peers go there too.
SIMOPT_VENV ?= .venv-simopt
# Executors differ between Pythons, so the runner's tests also run on the newest. They need no torch.
NEWEST ?= 3.15
NEWEST_VENV ?= .venv-$(NEWEST)

.PHONY: demo test test-slow test-simopt test-newest test-gpu lint site tutorials compare simulators headline

demo: $(VENV)/.core
	$(BIN)/python tutorials/inventory_demo.py

test: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n 2

# The notebooks in quick mode, installs from a wheel and from git, and the long conformance and statistical tests.
test-slow: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n 2 -m slow

test-simopt: $(SIMOPT_VENV)/.ready
	$(SIMOPT_VENV)/bin/python -c "import simopt"
	$(SIMOPT_VENV)/bin/python -m pytest -q tests/integrations/test_simopt.py tests/promises/test_interface.py

test-newest:
	@if test -x $(NEWEST_VENV)/bin/python || command -v python$(NEWEST) || command -v micromamba; \
	then $(MAKE) $(NEWEST_VENV)/.ready && \
		$(NEWEST_VENV)/bin/python -m pytest -q --noconftest tests/running/test_runner.py; \
	else echo "Skipped: there is no python$(NEWEST) or micromamba. Choose another with NEWEST=3.x."; fi

# For a machine with a GPU: the device tests on CUDA, and then the speed table there.
test-gpu: $(VENV)/.dev
	$(BIN)/python -c "import sys, torch; torch.cuda.is_available() or sys.exit('torch finds no CUDA device.')"
	$(BIN)/python -m pytest -q tests/models/test_devices.py tests/running -k cuda
	$(BIN)/python -m benchmarks kriging large fit suggest --device cuda

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual and the API reference, in site/. Any warning is an error.
site: $(VENV)/.dev
	$(BIN)/mkdocs build

# Run the notebooks in full, and store their outputs.
tutorials: $(VENV)/.dev
	$(BIN)/python tutorials/refresh.py tutorials/*.ipynb

# `auto` beside its peers. These resume, and take options as in `make compare ARGS="--seeds 2"`.
compare simulators headline: $(SIMOPT_VENV)/.peers
	$(SIMOPT_VENV)/bin/python -m benchmarks $@ $(ARGS)

$(VENV)/.core: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q -c constraints.txt -e .
	touch $@

$(VENV)/.dev: $(VENV)/.core
	$(BIN)/python -m pip install -q -c constraints.txt -e ".[dev]"
	touch $@

$(SIMOPT_VENV)/.ready: pyproject.toml constraints.txt
	test -x $(SIMOPT_VENV)/bin/python || $(PYTHON) -m venv $(SIMOPT_VENV)
	sed 's/^numpy==.*/numpy==2.3.5/' constraints.txt > $(SIMOPT_VENV)/constraints.txt
	$(SIMOPT_VENV)/bin/python -m pip install -q -c $(SIMOPT_VENV)/constraints.txt \
		-e ".[simopt]" hypothesis pytest
	touch $@

$(NEWEST_VENV)/.ready: constraints.txt
	test -x $(NEWEST_VENV)/bin/python || python$(NEWEST) -m venv $(NEWEST_VENV) 2>/dev/null || \
		micromamba create -q -y -p $(abspath $(NEWEST_VENV)) -c conda-forge python=$(NEWEST) pip
	grep -Ev '^(numpy|scipy)' constraints.txt > $(NEWEST_VENV)/constraints.txt
	$(NEWEST_VENV)/bin/python -m pip install -q -c $(NEWEST_VENV)/constraints.txt \
		cloudpickle loky numpy psutil pytest scipy
	touch $@

$(SIMOPT_VENV)/.peers: $(SIMOPT_VENV)/.ready
	$(SIMOPT_VENV)/bin/python -m pip install -q -c $(SIMOPT_VENV)/constraints.txt \
		cma gymnasium hetgpy matplotlib moocore nevergrad optuna or-gymnasium py-bobyqa pybads \
		pymoo pymoso
	touch $@
