# Every target does its own set-up, in a virtual environment.
#   make demo       fit a real data set, and save a convergence plot
#   make test       run the tests; ARGS="..." goes to pytest, and ARGS="-m slow" runs the rest
#   make lint       run ruff, mypy and clang-format
#   make notebooks  run the notebooks; ARGS="--save FOLDER" keeps copies with outputs
#   make setup      only the set-up
#   make clean      remove the environment and all that was built
# PYTHON=python3.13 chooses the interpreter, and VENV=folder the environment.

# Not ?=: a VENV exported for some other project must not be cleared.
VENV = .venv
BIN := $(VENV)/bin
CREATED := $(VENV)/.created
INSTALLED := $(VENV)/.installed
KERNEL := jaxsan/_native/kernel
IDENTIFY := import os, sys; print(os.path.realpath(sys.executable))

# An environment is kept, unless PYTHON names another interpreter than the one that made it.
ifdef PYTHON
ifneq ($(shell "$(PYTHON)" -c '$(IDENTIFY)' 2>/dev/null),$(shell cat $(CREATED) 2>/dev/null))
.PHONY: $(CREATED)
endif
endif
PYTHON ?= python3

.PHONY: demo test notebooks lint setup clean

demo: setup
	$(BIN)/python -m jaxsan demo

# worksteal keeps neighbouring tests in one process, where they share their compilations.
test: setup
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal -m "not slow" $(ARGS)

notebooks: setup
	$(BIN)/python .ci/run_notebooks.py $(sort $(wildcard notebooks/*.ipynb)) $(ARGS)

lint: setup
	$(BIN)/python -m ruff check .
	$(BIN)/python -m ruff format --check .
	$(BIN)/python -m mypy
	$(BIN)/clang-format --dry-run --Werror $(KERNEL)/*.cc $(KERNEL)/*.h benchmarks/*.cc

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
$(INSTALLED): $(CREATED) pyproject.toml setup.py $(wildcard $(KERNEL)/*.cc $(KERNEL)/*.h)
	@echo "Installing jaxsan in $(VENV) and compiling its kernel. This can take a few minutes."
	@rm -f jaxsan/_native/_kernel*.so
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	@ls jaxsan/_native/_kernel*.so >/dev/null 2>&1 || \
	  echo "The C++ kernel was not built, so jaxsan will run on XLA. See docs/backends.md." >&2
	@touch $@

clean:
	rm -rf $(VENV) build dist jaxsan.egg-info jaxsan/_native/_kernel*.so
