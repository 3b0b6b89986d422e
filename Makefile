# make study | quick | qubic | test | lint | benchmark. Each sets up .venv first if it has to.
PYTHON ?= $(shell command -v python3.11 || command -v python3)
CORES ?= all
VENV := .venv
READY := $(VENV)/.installed
SNAKEMAKE := $(VENV)/bin/snakemake --cores $(CORES) --rerun-incomplete --show-failed-logs

.PHONY: study quick qubic test lint benchmark install

study: $(READY)
	$(SNAKEMAKE)

quick: $(READY)
	$(SNAKEMAKE) --configfile workflow/configs/quick.yaml

qubic: $(READY)
	$(SNAKEMAKE) --configfile workflow/configs/qubic.yaml

test: $(READY)
	$(VENV)/bin/python -m pytest

lint: $(READY)
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy

benchmark: $(READY)
	$(VENV)/bin/python benchmarks/against_scipy.py
	$(VENV)/bin/python benchmarks/full_size.py
	$(VENV)/bin/python benchmarks/full_size.py --hard

install: $(READY)

$(READY): pyproject.toml constraints.txt
	@"$(PYTHON)" -c 'import sys; sys.exit(sys.version_info < (3, 11) and "fringecal needs Python 3.11: set PYTHON")'
	test -x $(VENV)/bin/pip || "$(PYTHON)" -m venv $(VENV)
	$(VENV)/bin/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@
