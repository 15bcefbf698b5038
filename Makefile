PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
DEMO := demo-output

# Every Dask worker imports NumPy, Numba and Dask, which without cached bytecode is slow.
unexport PYTHONDONTWRITEBYTECODE

# uv is faster, but does not read pip's settings, such as a private index.
install = $(BIN)/uv pip install --quiet --python $(BIN)/python $(1) || $(BIN)/pip install --quiet $(1)

.PHONY: demo test lint clean

demo: $(VENV)/.installed
	$(BIN)/distlp generate ot $(DEMO)/transport --sources 300 --targets 300 --overwrite
	$(BIN)/distlp solve $(DEMO)/transport --workers 2 --out $(DEMO)/solution --overwrite
	$(BIN)/distlp verify $(DEMO)/transport $(DEMO)/solution
	$(BIN)/distlp report $(DEMO)/solution

test: lint $(VENV)/dask-operator
	$(BIN)/pytest --numprocesses 2 --dist loadfile

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

clean:
	rm -rf $(VENV) $(DEMO)

$(BIN)/uv:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet uv

# Only for the operator's schemas, against which cluster/kubernetes.yaml is tested.
$(VENV)/dask-operator: | $(BIN)/uv
	$(call install,--no-deps --target $@ dask-kubernetes)

$(VENV)/.installed: pyproject.toml | $(BIN)/uv
	$(call install,--editable .)
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/uv
	$(call install,--editable ".[dev]")
	touch $@ $(VENV)/.installed
