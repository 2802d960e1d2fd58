# Every target uses the active Firedrake, or builds one once in $FRACLAP_ENV. ARGS goes to the program that it runs.
WITH := scripts/with-firedrake
ARGS ?=

.PHONY: demo test test-slow test-lean test-previous lint docs bench dist env

demo:
	@$(WITH) demos python3 demos/lshape.py $(ARGS)

test:
	@$(WITH) test scripts/run-tests "not slow" $(ARGS)

test-slow:
	@$(WITH) test scripts/run-tests slow $(ARGS)

test-lean:
	@FRACLAP_BUILD=lean $(WITH) test scripts/run-tests "not slow" $(ARGS)

test-previous:
	@FRACLAP_BUILD=previous $(WITH) test scripts/run-tests "not slow" $(ARGS)

lint:
	@$(WITH) lint python3 -m ruff check .
	@$(WITH) lint python3 -m ruff format --check .
	@$(WITH) lint python3 -m mypy

docs:
	@PETSC_OPTIONS="-options_left 0" $(WITH) docs python3 -m sphinx --fail-on-warning --keep-going --quiet --fresh-env docs build/docs
	@echo "Open build/docs/index.html"

bench:
	@$(WITH) bench python3 benchmarks/run.py $(ARGS)

dist:
	@$(WITH) test python3 -m build

env:
	@$(WITH) "" python3 -c 'import sys; print("Firedrake is in", sys.prefix)'
