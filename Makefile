PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
OLDEST ?= .venv-oldest
PYTEST := -m pytest -n 2 --dist loadfile --no-loadscope-reorder
QUICK := $(PYTEST) -m "not slow"
SPHINX := -m sphinx --quiet --fail-on-warning --fresh-env docs

.PHONY: demo quick test oldest lint docs benchmark benchmark-light benchmark-infer wheel

# Each set of extras has its own stamp, so that the demo does not wait for halotools to compile.
$(VENV)/.base: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.docs: $(VENV)/.base
	$(BIN)/python -m pip install --quiet --editable ".[docs]"
	touch $@

$(VENV)/.test: $(VENV)/.base
	$(BIN)/python -m pip install --quiet --editable ".[dask,halotools,parquet,photometry,test]"
	touch $@

$(OLDEST)/.installed: pyproject.toml .ci/lower_bounds.py
	test -x $(@D)/bin/python || $(PYTHON) -m venv $(@D)
	$(@D)/bin/python .ci/lower_bounds.py > $(@D)/lower_bounds.txt
	$(@D)/bin/python -m pip install --quiet --requirement $(@D)/lower_bounds.txt --editable .
	touch $@

demo: $(VENV)/.base
	mkdir -p demo
	for z in 0 0.5 1 2 3 4 6; do \
		$(BIN)/diffstarpop mock --model observed --at-redshift $$z --volume 2e6 --min-mass 10.5 \
			--fields sfr,mstar_total -o demo/z$$z.h5 --overwrite || exit 1; \
	done
	$(BIN)/diffstarpop plot demo/z*.h5 --kind survey -o demo/mock.png --overwrite

quick: $(VENV)/.test
	$(BIN)/python $(QUICK)

test: $(VENV)/.test
	$(BIN)/python $(PYTEST)

oldest: $(OLDEST)/.installed
	$(OLDEST)/bin/python $(QUICK)
	$(OLDEST)/bin/python $(SPHINX) build/docs-oldest

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.docs
	$(BIN)/python $(SPHINX) build/docs

wheel: $(VENV)/.test
	$(BIN)/python .ci/check_install.py

# The peers each get an environment of their own.
.venv-diffstar-%/.installed:
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet diffstar==$*
	touch $@

.venv-dsps/.installed:
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet dsps==0.4.8
	touch $@

benchmark-light: $(VENV)/.test .venv-dsps/.installed
	$(BIN)/python -m benchmarks.light .venv-dsps/bin/python

.venv-bagpipes/.installed:
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet bagpipes nautilus-sampler
	touch $@

benchmark-infer: $(VENV)/.test .venv-bagpipes/.installed
	$(BIN)/python -m benchmarks.infer --peer .venv-bagpipes/bin/python

benchmark: $(VENV)/.base .venv-diffstar-0.3.4/.installed .venv-diffstar-1.0.3/.installed
	$(BIN)/python -m benchmarks.run .venv-diffstar-0.3.4/bin/python .venv-diffstar-1.0.3/bin/python $(JOBS)
