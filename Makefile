# Each target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 8 --dist loadfile

DEVICE ?= cuda
OUT ?= build/gpu

.PHONY: demo test test-all test-quick test-gpu test-toolkits test-lowest lint docs notebooks

demo: .venv/has-package
	$(BIN)/torchheq demo

test: .venv/has-dev
	$(PYTEST) -m "not exhaustive"

test-all: .venv/has-dev
	$(PYTEST)

test-quick: .venv/has-dev
	$(PYTEST) -m "not slow and not exhaustive"

# This one sets up nothing: a GPU machine brings its own torch, and may have no network.
test-gpu:
	$(if $(wildcard .venv/has-dev),$(BIN)/python,$(PYTHON)) -m tests.gpu --device $(DEVICE) --folder "$(OUT)"

test-toolkits: .venv/has-dev
	PYTHON=$(BIN)/python bash .ci/toolkits lightning hugging_face speechbrain espnet nemo icefall

test-lowest:
	PYTHON=$(PYTHON) bash .ci/lowest -m "not slow" --ignore tests/recipes/joint_training
	PYTHON=$(PYTHON) bash .ci/lowest tests/deployment/test_export.py -k lowest_torch

lint: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/has-dev
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . build/docs
	@echo "The site is build/docs/index.html"

notebooks: .venv/has-dev
	for path in notebooks/*.ipynb; do $(BIN)/python -c "import nbclient, nbformat as n; \
		n.write(nbclient.execute(n.read('$$path', 4), record_timing=False), '$$path')" || exit; done

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/has-package: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --editable .
	touch $@

.venv/has-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --editable '.[dev]'
	touch $@ .venv/has-package
