# Each target creates the environment that it needs. CONTRIBUTING.md describes them.
PYTHON ?= python3
# The version that the suite is known to pass with.
TORCH ?= torch==2.13.0

BIN := $(CURDIR)/.venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check
SANITIZE := -fsanitize=address,undefined -fno-sanitize-recover=all -fno-wrapv
OLDEST := POT==0.9.4 numpy==1.24.0 scipy==1.11.1 scikit-learn==1.6.0

.PHONY: demo test docs lint sanitize dist test-install test-oldest clean

demo: .venv/.demo
	$(BIN)/python -m benchmarks.demo

test: .venv/.test
	$(BIN)/python -m pytest -q

docs: .venv/.docs
	rm -rf build/docs docs/gallery docs/generated
	$(BIN)/python -m sphinx -q -W --keep-going -b html docs build/docs

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	PATH="$(BIN):$$PATH" cython-lint csrc/*.pyx csrc/*.pxi
	$(BIN)/mypy
	$(BIN)/lint-imports

dist: .venv/.lint
	rm -rf dist
	$(BIN)/python -m build --quiet

# The C++ library is preloaded too, or the sanitizer cannot see SciPy's exceptions.
sanitize: .venv/.test dist
	rm -rf build/sanitize
	CFLAGS="$(SANITIZE)" LDFLAGS="$(SANITIZE)" \
		$(INSTALL) --no-deps --no-cache-dir --target build/sanitize dist/*.tar.gz
	cp -r tests pyproject.toml build/sanitize
	cd build/sanitize && grep -q __asan_init ot_son/_kernels*.so && \
		LD_PRELOAD="$$($(CC) -print-file-name=libasan.so) $$($(CC) -print-file-name=libstdc++.so)" \
		ASAN_OPTIONS=detect_leaks=0 POT_BACKEND_DISABLE_PYTORCH=1 POT_BACKEND_DISABLE_JAX=1 \
		$(BIN)/python -m pytest -q --capture=sys \
			tests/solver/test_kernels.py tests/solver/test_properties.py tests/test_functional.py \
			tests/test_batch.py tests/solver/test_short_lines.py -k "not gradients"

test-install: dist
	PYTHON=$(PYTHON) sh tests/install.sh dist/*.whl dist/*.tar.gz "git+file://$(CURDIR)"

# Built without OpenMP, so that the serial fallback is tested too.
test-oldest: dist
	$(PYTHON) -m venv --clear build/oldest
	OT_SON_OPENMP=0 build/oldest/bin/python -m pip install --quiet --no-cache-dir \
		$(OLDEST) dist/*.tar.gz pytest cvxpy clarabel
	cp -r tests pyproject.toml build/oldest
	cd build/oldest && bin/python -m pytest -q tests \
		--ignore tests/benchmarks --ignore tests/test_docs.py

clean:
	rm -rf .venv build dist docs/gallery docs/generated *.egg-info ot_son/*.so

.venv/.test .venv/.docs: PINS := "$(TORCH)"
.venv/.%: pyproject.toml setup.py $(wildcard csrc/*)
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(INSTALL) $(PINS) -e ".[$*]"
	touch $@
