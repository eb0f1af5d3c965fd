PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable
NEWEST ?= $(HOME)/.cache/hf-sgdhess/newest
PYTEST := -m pytest --numprocesses 2 --dist loadfile

.PHONY: demo gpu-bundle test test-long test-quick test-floors test-newest lint

demo: .venv/.installed
	$(BIN)/hf-sgdhess demo

test: .venv/.installed-dev
	$(BIN)/python $(PYTEST) -m "not long"

test-long: .venv/.installed-dev
	$(BIN)/python $(PYTEST) -m long

test-quick: .venv/.installed-dev
	$(BIN)/python $(PYTEST) -m "not slow"

test-floors: .venv-floors/.installed
	.venv-floors/bin/python $(PYTEST) -m "not slow"

# What a plain install gets today. With CUDA's libraries, that is several gigabytes.
test-newest:
	$(PYTHON) -m venv "$(NEWEST)"
	"$(NEWEST)/bin/python" -m pip install --quiet --upgrade --upgrade-strategy eager --editable ".[dev]"
	"$(NEWEST)/bin/python" -m pip list | grep -E '^(torch|transformers|accelerate|datasets|peft|trl) '
	"$(NEWEST)/bin/python" $(PYTEST)

# What `python -m benchmarks.gpu` needs on a machine that has torch and no network. DATA holds the folder multi30k,
# and GPU_PYTHON is that machine's version of Python.
# On that machine: pip install --no-index --no-deps --target gpu-bundle/site gpu-bundle/wheels/*
GPU_PYTHON ?= 3.12
BUNDLED := transformers accelerate peft trl datasets evaluate huggingface_hub pytorch_optimizer langcodes sacremoses \
	sacrebleu portalocker colorama tabulate ruamel.yaml httpx2 httpcore2 truststore dill multiprocess \
	pytest pytest-xdist execnet pluggy iniconfig hypothesis sortedcontainers
gpu-bundle: .venv/.installed
	rm -rf $@/wheels $@/site
	$(BIN)/python -m pip download --quiet --no-deps --only-binary :all: --python-version $(GPU_PYTHON) \
		--constraint constraints.txt --dest $@/wheels $(BUNDLED)
	$(BIN)/hf download EleutherAI/pythia-14m config.json model.safetensors --local-dir $@/pythia-14m
	$(if $(DATA),cp -R "$(DATA)/multi30k" $@/)
	git describe --always --dirty > $@/commit

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	touch $@

.venv/.installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) ".[dev]"
	touch $@ .venv/.installed

.venv-floors/.installed: pyproject.toml floors.txt
	$(PYTHON) -m venv .venv-floors
	.venv-floors/bin/python -m pip install --quiet --constraint floors.txt --editable ".[dev]"
	touch $@
