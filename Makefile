# Paths stay relative, so that the folder's name may hold spaces.
PYTHON ?= python3
CORES ?= all
CONFIG ?= config/quick.yaml
EXTRAS := mpich,flac,slurm,test
IN_VENV := PATH="$$PWD/.venv/bin:$$PATH" .venv/bin/python

# Without cached bytecode every job starts several times more slowly.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test lint docs install

run: install
	$(IN_VENV) -m stripeless run --cores $(CORES) --configfile "$(CONFIG)" $(ARGS)

test: install
	$(IN_VENV) -m pytest --numprocesses 2 --dist loadfile $(ARGS)

lint: .venv/.lint-installed
	$(IN_VENV) -m ruff check .
	$(IN_VENV) -m ruff format --check .
	$(IN_VENV) -m mypy src
	.venv/bin/lint-imports --no-cache

# Any warning fails the build. Each one starts afresh, so that no broken link hides in a cache.
docs: .venv/.docs-installed
	rm -rf build/docs
	$(IN_VENV) -m sphinx --quiet --fail-on-warning --conf-dir docs . build/docs
	@echo "Open build/docs/index.html"

install: .venv/.installed

.venv/.installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed: make PYTHON=python3.11")'
	test -x .venv/bin/pip || $(PYTHON) -m venv .venv
	.venv/bin/python -m pip install --disable-pip-version-check --no-compile --constraint constraints.txt --editable ".[$(EXTRAS)]"
	touch $@

.venv/.%-installed: .venv/.installed
	.venv/bin/python -m pip install --disable-pip-version-check --no-compile --quiet --constraint constraints.txt --editable ".[$*]"
	touch $@
