PYTHON ?= python3
VENV ?= .venv
PORT ?= 8000
BENCH_VENV ?= .venv-bench
LOWEST_VENV ?= .venv-lowest

PY := $(VENV)/bin/python
PYTEST := -m pytest -n auto --maxprocesses 4
ADAPTERS := $(addprefix tests/,admin managing rest views tokens test_backends.py test_decorators.py)

.PHONY: demo test test-slow test-enforced test-compatibility test-packages test-lowest coverage mutants bench faults

demo: $(VENV)/.installed-example
	$(PY) manage.py migrate --verbosity 0
	$(PY) manage.py seed --port $(PORT)
	$(PY) manage.py runserver 127.0.0.1:$(PORT)

# Always on SQLite; .ci/run covers the other databases.
test: $(VENV)/.installed-test
	env -u TEST_DATABASE_URL $(PY) $(PYTEST) -m 'not slow'
	env -u TEST_DATABASE_URL $(PY) -m pytest -q tests/scenarios

test-slow: $(VENV)/.installed-test
	env -u TEST_DATABASE_URL $(PY) $(PYTEST) -m slow

# The adapters' tests again, with EnforcementMiddleware in the settings.
test-enforced: $(VENV)/.installed-test
	TEST_ENFORCED=1 $(PY) $(PYTEST) -m 'not slow' $(ADAPTERS) $(ARGS)

# These two use the server that TEST_DATABASE_URL names, or SQLite. ARGS go to pytest.
# The tests of one file share a project that is slow to set up, so each file stays in one process.
test-compatibility: $(VENV)/.installed-test
	$(PY) $(PYTEST) --dist loadfile tests/compatibility $(ARGS)

test-packages: $(VENV)/.installed-packages
	$(PY) $(PYTEST) --dist loadfile tests/packages $(ARGS)
	dirname tests/packages/*/pytest.ini | xargs -P 4 -I {} $(PY) -m pytest -q {} $(ARGS)

test-lowest: $(LOWEST_VENV)/.installed
	env -u TEST_DATABASE_URL $(LOWEST_VENV)/bin/python $(PYTEST) -m 'not slow' $(ARGS)

$(LOWEST_VENV)/.installed: pyproject.toml tests/lowest.py
	$(PYTHON) -m venv $(LOWEST_VENV)
	$(PYTHON) tests/lowest.py > $(LOWEST_VENV)/constraints.txt
	$(LOWEST_VENV)/bin/python -m pip install --quiet --disable-pip-version-check --editable '.[test]' --constraint $(LOWEST_VENV)/constraints.txt
	@touch $@

coverage: $(VENV)/.installed-test
	env -u TEST_DATABASE_URL $(PY) $(PYTEST) -m 'not slow' --cov --cov-fail-under 95

# Breaks a copy of the package in several ways; the property tests must notice each.
mutants: $(VENV)/.installed-test
	$(PY) -m tests.properties.mutants

# Installs the extra of that name, and again whenever pyproject.toml changes.
$(VENV)/.installed-%: pyproject.toml | $(VENV)/bin/pip
	$(PY) -m pip install --quiet --disable-pip-version-check --editable '.[$*]'
	@touch $@

# pip comes last, so an environment that was left half made is made again.
$(VENV)/bin/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed: set PYTHON.")'
	$(PYTHON) -m venv $(VENV)

# Needs PostgreSQL; docs/performance.md says what it measures. ARGS go to `python -m benchmarks`.
bench: $(BENCH_VENV)/.installed
	$(BENCH_VENV)/bin/python -m benchmarks $(ARGS)

faults: $(BENCH_VENV)/.installed
	$(BENCH_VENV)/bin/python -m benchmarks.faults $(ARGS)

# An environment of its own, so that the peers are installed for the benchmarks alone.
$(BENCH_VENV)/.installed: pyproject.toml benchmarks/requirements.txt
	$(PYTHON) -m venv $(BENCH_VENV)
	$(BENCH_VENV)/bin/python -m pip install --quiet --disable-pip-version-check --editable ".[example]" -r benchmarks/requirements.txt
	@touch $@
