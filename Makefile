# `make demo` and `make test` need only Python 3.11 and make. Each builds .venv first.
PYTHON ?= $(shell command -v python3.11 || command -v python3)
BIN := .venv/bin
INSTALL := $(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python
PYTEST := $(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder
# The tests run the CBC that .venv holds, whatever is on PATH. To try another: make test-cbc CBC=/usr/bin/cbc
CBC := $(CURDIR)/$(BIN)/cbc
HOME_ASSISTANT_VERSION := 2026.12.4
HOME_ASSISTANT := .venv/home-assistant-$(HOME_ASSISTANT_VERSION)
HOME_ASSISTANT_PYTHON ?= python3.14

.PHONY: demo test test-lengthy test-fast test-cbc long-test soak-test bench stack-test device-test lint constraints

test test-lengthy test-fast test-cbc long-test soak-test stack-test device-test: export FLEXOPS_CBC = $(CBC)

demo: .venv/.run
	$(BIN)/flexops demo

test: .venv/.dev
	$(PYTEST) -m "not lengthy and not long"

test-lengthy: .venv/.dev
	$(PYTEST) -m "lengthy and not long"

test-fast: .venv/.dev
	$(PYTEST) -m "not slow and not lengthy and not cbc"

test-cbc: .venv/.dev
	$(PYTEST) -m "cbc and not long"

long-test: .venv/.dev
	$(BIN)/pytest -m long

soak-test: .venv/.dev
	$(BIN)/pytest --capture=no tests/soak

# Needs Debian's postgresql and redis-server packages, but not their services.
stack-test: .venv/.stack
	$(BIN)/pytest -m stack --capture=no tests/stack

# Needs Debian's mosquitto package, but not its service, and Python 3.14.
# If that is not on PATH: make device-test HOME_ASSISTANT_PYTHON=/path/to/python3.14
device-test: .venv/.dev $(HOME_ASSISTANT)/.installed
	FLEXOPS_TEST_HOME_ASSISTANT=$(CURDIR)/$(HOME_ASSISTANT)/bin/python $(BIN)/pytest tests/home_assistant $(ARGS)

# For example: make bench ARGS="--homes 50,250"
bench: .venv/.bench
	$(BIN)/python -m benchmarks.speed $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

constraints: $(BIN)/uv
	$(BIN)/uv pip compile --quiet --universal --python-version 3.11 --all-extras --no-header --no-annotate \
		pyproject.toml --output-file constraints.txt

$(BIN)/uv:
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet uv

.venv/.run: pyproject.toml constraints.txt | $(BIN)/uv
	$(INSTALL) --constraint constraints.txt --editable .
	@touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/uv
	$(INSTALL) --constraint constraints.txt --editable ".[cbc,dev,uftp]"
	@touch $@ .venv/.run

.venv/.stack: .venv/.dev
	$(INSTALL) --constraint constraints.txt --editable ".[celery]"
	@touch $@

.venv/.bench: .venv/.dev
	$(INSTALL) --constraint constraints.txt --editable ".[bench]"
	@touch $@

# With what its HTTP and MQTT integrations would install as they start.
$(HOME_ASSISTANT)/.installed: | $(BIN)/uv
	@command -v $(HOME_ASSISTANT_PYTHON) >/dev/null || { echo "Home Assistant needs Python 3.14, and there is no \
	$(HOME_ASSISTANT_PYTHON). Install it, and name it in HOME_ASSISTANT_PYTHON if it is not on PATH."; exit 2; }
	$(BIN)/uv venv --quiet --clear --python $(HOME_ASSISTANT_PYTHON) $(HOME_ASSISTANT)
	$(BIN)/uv pip install --quiet --python $(HOME_ASSISTANT)/bin/python \
		homeassistant==$(HOME_ASSISTANT_VERSION) aiohasupervisor==0.11.0 ifaddr==0.2.0 paho-mqtt==2.1.0
	@touch $@
