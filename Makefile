PYTHON ?= python3
PEER_PYTHON ?= python3.13
BIN := .venv/bin
PIP := pip install --quiet --disable-pip-version-check
SOCKET_TESTS := tests/test_contract.py tests/recorder/live tests/recorder/collectors tests/recorder/test_daemon.py \
	tests/recorder/test_polled_venues.py tests/recorder/test_phemex_capture.py tests/test_binance_captures.py

# Tests and benchmarks start hundreds of processes, each of which would compile the source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo install test lint bench

demo: install
	$(BIN)/ticklake demo

install: .venv/.runtime

# Tests mostly wait for sockets, so there are more workers than a small machine has cores.
# Those that use sockets then run again on the `fast` extra.
test: lint
	$(BIN)/pytest -n 4 --dist loadgroup
	TICKLAKE_TRANSPORT=picows $(BIN)/pytest -n 4 $(SOCKET_TESTS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# make bench ONLY="ingest idle" runs some of them.
bench: .venv/bench/.ready .venv/peer/.ready
	.venv/bench/bin/python -m benchmarks $(ONLY)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.runtime: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/$(PIP) -c constraints.txt -e .
	touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/$(PIP) --no-compile -c constraints.txt -e '.[dev]'
	touch $@ .venv/.runtime

# Apart from the tests' environment, where pyarrow would find and import pandas.
.venv/bench/.ready: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/$(PIP) -c constraints.txt -e '.[fast]'
	touch $@

.venv/peer/.ready: benchmarks/peer-requirements.txt
	$(PEER_PYTHON) -m venv $(@D)
	$(@D)/bin/$(PIP) -r $<
	touch $@
