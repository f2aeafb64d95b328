# Every target does its own set-up, in a virtual environment.
#   make demo       fit raw real data, and save a plot beside other methods
#   make test       run the tests; ARGS="..." goes to pytest, and ARGS="-m slow" runs the rest
#   make accelerator  run some tests and a race on the GPU or TPU that JAX finds
#   make lint       run ruff, mypy and clang-format
#   make notebooks  run the notebooks; ARGS=--save stores their outputs
#   make docs       build the manual as a site, in build/site
#   make wheel      build the sdist and a manylinux wheel with the kernel, in dist
#   make setup      only the set-up
#   make clean      remove the environment and all that was built
# PYTHON=python3.13 chooses the interpreter, and VENV=folder the environment.

# Not ?=: a VENV exported for some other project must not be cleared.
VENV = .venv
BIN := $(VENV)/bin
CREATED := $(VENV)/.created
INSTALLED := $(VENV)/.installed
FOR_DEMO := $(VENV)/.for-demo
KERNEL := jaxsan/_native/kernel
SOURCES := pyproject.toml setup.py $(wildcard $(KERNEL)/*.cc $(KERNEL)/*.h)
IDENTIFY := import os, sys; print(os.path.realpath(sys.executable))

# An environment is kept, unless PYTHON names another interpreter than the one that made it.
ifdef PYTHON
ifneq ($(shell "$(PYTHON)" -c '$(IDENTIFY)' 2>/dev/null),$(shell cat $(CREATED) 2>/dev/null))
.PHONY: $(CREATED)
endif
endif
PYTHON ?= python3

.PHONY: demo test accelerator notebooks docs wheel lint setup clean

demo: $(FOR_DEMO)
	$(BIN)/python -m jaxsan demo

# worksteal keeps neighbouring tests in one process, where they share their compilations.
test: setup
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal -m "not slow" $(ARGS)

# One process, since each would take most of the device's memory. JAX needs its plugin in $(VENV).
ON_ANY_DEVICE := tests/engine/test_engine_pieces.py tests/driver/test_on_any_device.py
accelerator: setup
	$(BIN)/python -m pytest $(ON_ANY_DEVICE)
	$(BIN)/python -m benchmarks.traced.accelerator $(ARGS)

# On bundled data: the paper's experiments would take minutes on its own.
notebooks: setup
	JAXSAN_DATA="" $(BIN)/python .ci/run_notebooks.py $(sort $(wildcard notebooks/*.ipynb)) $(ARGS)

docs: setup
	$(BIN)/python -m mkdocs build

# auditwheel refuses a wheel that has no kernel, and gives one that has the oldest tag it meets.
wheel: setup
	rm -rf dist build/wheel
	$(BIN)/python -m build --outdir build/wheel
	$(BIN)/python -m auditwheel repair --patcher none --wheel-dir dist build/wheel/*.whl
	mv build/wheel/*.tar.gz dist

lint: setup
	$(BIN)/python -m ruff check .
	$(BIN)/python -m ruff format --check .
	$(BIN)/python -m mypy
	$(BIN)/clang-format --dry-run --Werror $(KERNEL)/*.cc $(KERNEL)/*.h

setup: $(INSTALLED)

$(CREATED):
	@"$(PYTHON)" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null || { \
	  found=$$("$(PYTHON)" --version 2>&1) || found="not a working command"; \
	  echo "jaxsan needs Python 3.11 or later, and $(PYTHON) is $$found." >&2; \
	  echo "Name another, for example: make $(or $(MAKECMDGOALS),demo) PYTHON=python3.11" >&2; \
	  exit 1; }
	"$(PYTHON)" -m venv --clear $(VENV)
	@"$(PYTHON)" -c '$(IDENTIFY)' > $@

# The old kernel goes first: pip tolerates a failed compilation, and would leave it in use.
define install
@echo "Installing jaxsan in $(VENV) and compiling its kernel. This takes a minute or two."
@rm -f jaxsan/_native/_kernel*.so
$(BIN)/python -m pip install --quiet --editable ".[$(1)]"
@ls jaxsan/_native/_kernel*.so >/dev/null 2>&1 || \
  echo "The C++ kernel was not built, so jaxsan will run on XLA. See docs/backends.md." >&2
@touch $(FOR_DEMO) $@
endef

$(FOR_DEMO): $(CREATED) $(SOURCES)
	$(call install,demo)

$(INSTALLED): $(CREATED) $(SOURCES)
	$(call install,dev)

clean:
	rm -rf $(VENV) build dist jaxsan.egg-info jaxsan/_native/_kernel*.so
