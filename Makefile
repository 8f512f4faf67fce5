# Each target sets up .venv first, with the versions in constraints.txt.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

.PHONY: run test lint docs

# Solve the paper's Fig. 3 case. Further flags go in ARGS.
run: .venv/has-library
	$(BIN)/cran solve $(ARGS)

# The kernels compile once, ahead of the two test processes.
test: .venv/has-tools
	$(BIN)/python -c "from cran_torch.schemes.warming import warm_up; warm_up(priced=True)"
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist loadfile $(ARGS)

lint: .venv/has-tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/has-tools
	$(BIN)/sphinx-build --fail-on-warning --fresh-env --quiet docs docs/_build
	@echo "The manual is at docs/_build/index.html"

.venv/pyvenv.cfg:
	$(PYTHON) -m venv .venv

.venv/has-library: pyproject.toml constraints.txt | .venv/pyvenv.cfg
	@echo "Installing cran-torch into .venv"
	$(INSTALL) .
	touch $@

.venv/has-tools: pyproject.toml constraints.txt | .venv/pyvenv.cfg
	@echo "Installing cran-torch and the development tools into .venv"
	$(INSTALL) ".[dev]"
	touch $@ .venv/has-library
