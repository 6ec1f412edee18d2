# Every target sets up its own environment. PYTHON=/path/to/python picks the interpreter.
ENVIRONMENT = bash .ci/environment
PYTEST = $(ENVIRONMENT) test,cad python -m pytest -n 2 --dist worksteal -q
export PYTHON

.PHONY: run test test-all lint wheel bench falsify

run:
	$(ENVIRONMENT) test,cad mpirun -n 4 python -m solvers.run poisson_rt

test:
	$(PYTEST) -m "not slow"

test-all: test
	$(PYTEST) -m slow

lint:
	$(ENVIRONMENT) lint ruff check .
	$(ENVIRONMENT) lint ruff format --check .
	$(ENVIRONMENT) lint mypy
	$(ENVIRONMENT) lint lint-imports
	$(ENVIRONMENT) lint hadolint docker/Dockerfile

wheel:
	$(ENVIRONMENT) lint bash .ci/wheel

bench:
	$(ENVIRONMENT) bench python -m bench.run

falsify:
	$(ENVIRONMENT) test env PYTHONPATH=tests python -m falsify --count 9800 --workers 2
	$(ENVIRONMENT) test env PYTHONPATH=tests python -m falsify --first 9800 --count 200 --ranks 3
	$(ENVIRONMENT) test env PYTHONPATH=tests python -m falsify --first 100000 --count 2900 --workers 2
	$(ENVIRONMENT) test env PYTHONPATH=tests python -m falsify --first 102900 --count 100 --ranks 3
	$(ENVIRONMENT) test env PYTHONPATH=tests python -m falsify --first 200000 --count 560 --workers 2
	$(ENVIRONMENT) test env PYTHONPATH=tests python -m falsify --first 200560 --count 40 --ranks 3
	$(ENVIRONMENT) test env PYTHONPATH=tests python -m falsify --first 300000 --count 940 --workers 2
	$(ENVIRONMENT) test env PYTHONPATH=tests python -m falsify --first 300940 --count 60 --ranks 3
