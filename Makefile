# make study | quick | qubic | lab | floors | redundant | figures | test | test-all | lint | docs | benchmark.
# Each sets up .venv first if it has to. The first seven install only what a study needs, and take
# CONFIG=file, OUT=folder, CORES=n, PROFILE=slurm and ARGS=--dry-run. `make install` adds the rest.
# `make test TESTS=tests/solver` runs some of the tests.
# `make test-all` adds the tests of Slurm, installs and benchmarks, and installs Slurm if it is absent and apt-get may.
# `make benchmark` runs every script in benchmarks/, and with ARGS=--toy each at a tiny size.
PYTHON ?= $(shell command -v python3.11 || command -v python3)
CORES ?= all
VENV := .venv
READY := $(VENV)/.study
TOOLS := $(VENV)/.installed
FRINGECAL := $(VENV)/bin/fringecal
STUDY := $(FRINGECAL) study --config config.yaml
# glibc then keeps freed memory, and the tests' many small solves need not fault it in again at each step.
KEEP_MEMORY := MALLOC_MMAP_THRESHOLD_=33554432 MALLOC_TRIM_THRESHOLD_=268435456
PYTEST := $(KEEP_MEMORY) $(VENV)/bin/python -m pytest --numprocesses logical --maxprocesses 4 --dist worksteal

# Only from make's command line: a shell may well export CONFIG, OUT or PROFILE for something else.
given = $(if $(filter command,$(origin $(1))),$($(1)))
option = $(if $(filter command,$(origin $(2))),$(if $(value $(2)),$(1) '$(subst ','\'',$(value $(2)))'))
OPTIONS = --cores $(CORES) $(call option,--config,CONFIG) $(call option,--out,OUT) \
	$(call option,--profile,PROFILE) $(call given,ARGS)

.PHONY: study quick qubic lab floors redundant figures test test-all lint docs benchmark install

study: $(READY)
	$(STUDY) $(OPTIONS)

quick qubic lab floors: $(READY)
	$(STUDY) --config workflow/configs/$@.yaml $(OPTIONS)

redundant: $(READY)
	$(STUDY) $(OPTIONS) -- redundant

figures: $(READY)
	$(STUDY) --figures $(OPTIONS)

test: $(TOOLS)
	$(PYTEST) -m 'not slurm and not installs and not benchmarks' $(call given,TESTS)

test-all: $(TOOLS)
	tests/local-slurm.sh install || echo "Slurm could not be installed, so its tests will skip" >&2
	FRINGECAL_TEST_INSTALLS=1 $(PYTEST) $(call given,TESTS)

lint: $(TOOLS)
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports

docs: $(TOOLS)
	$(VENV)/bin/python -m fringecal.files.settings.reference docs

benchmark: $(TOOLS)
	@failed=; for script in benchmarks/*.py; do \
		echo "$$script"; $(VENV)/bin/python "$$script" $(call given,ARGS) || failed="$$failed $$script"; \
	done; test -z "$$failed" || { echo "Failed:$$failed" >&2; exit 1; }

install: $(TOOLS)

$(VENV)/.study: WANTED = .
$(TOOLS): WANTED = .[dev]
$(VENV)/.study $(TOOLS): pyproject.toml constraints.txt
	@"$(PYTHON)" -c 'import sys; sys.exit(sys.version_info < (3, 11) and "fringecal needs Python 3.11: set PYTHON")'
	@echo "Installing into $(VENV), which takes a minute or two"
	@test -x $(VENV)/bin/pip || "$(PYTHON)" -m venv $(VENV)
	@$(VENV)/bin/python -m pip install --quiet --constraint constraints.txt --editable '$(WANTED)'
	@$(VENV)/bin/python -m compileall -q src # or, under PYTHONDONTWRITEBYTECODE, every job would compile it
	@touch $@ $(VENV)/.study
