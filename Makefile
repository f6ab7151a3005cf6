# Each target builds what it needs, in an environment of its own.
PYTHON ?= python3
VENV ?= .venv
PYTEST_ARGS ?= --quiet --numprocesses 2 --dist loadfile
BIN = $(VENV)/bin
SOURCES = setup.py pyproject.toml $(wildcard kernels/*.* kernels/*/*)
export PATH := $(abspath $(BIN)):$(PATH)
# Only the modules that get used are compiled to bytecode, on first use.
unexport PYTHONDONTWRITEBYTECODE
# The peers' BLAS threads would spin beside the tests' workers.
export OPENBLAS_NUM_THREADS := 1

.PHONY: demo test lint test-portable test-sanitize clean

demo: $(VENV)/built
	$(BIN)/adabatch demo

test: $(VENV)/developer
	$(BIN)/pytest $(PYTEST_ARGS)

lint: $(VENV)/developer
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/cython-lint kernels
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

$(VENV)/built: $(SOURCES)
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --no-compile --editable .
	touch $@

# The extras' packages, without a second build of the kernels. Each keeps its platform's marker.
$(VENV)/developer: $(VENV)/built
	$(BIN)/python -c "from importlib.metadata import requires; \
		print(*(r.split('; extra')[0].split(' and extra')[0] for r in requires('adabatch-mp') \
		if 'bench' not in r and not r.startswith('adabatch')), sep='\n')" > $@.txt
	$(BIN)/pip install --quiet --no-compile --requirement $@.txt
	touch $@

# These two build a copy of the project with other flags, and run the suite there.
define test_copy
	rm -rf build/$@ && mkdir -p build/$@
	tar -c --exclude '*.so' adabatch_mp docs kernels tests tools LICENSE *.rst \
		pyproject.toml setup.py | tar -x -C build/$@
	$(BIN)/pip install --quiet --upgrade setuptools Cython
	cd build/$@ && $(1) python setup.py --quiet build_ext --inplace
	cd build/$@ && PYTHONPATH=$$PWD $(2) pytest $(PYTEST_ARGS)
endef

test-portable: $(VENV)/developer
	$(call test_copy,ADABATCH_PORTABLE=1)

# Python itself is not instrumented, so the runtime is preloaded and leaks go unreported.
SANITIZE = LD_PRELOAD="$(shell $(CC) -print-file-name=libasan.so) \
	$(shell $(CC) -print-file-name=libstdc++.so)" \
	ASAN_OPTIONS=detect_leaks=0:malloc_context_size=0:quarantine_size_mb=16:allocator_may_return_null=1 ADABATCH_SANITIZE=1

test-sanitize: $(VENV)/developer
	$(call test_copy,ADABATCH_SANITIZE=1,$(SANITIZE))

clean:
	rm -rf $(VENV) build *.egg-info adabatch_mp/_kernels/*.so
