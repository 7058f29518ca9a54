# Each target creates the environment that it needs. CONTRIBUTING.md describes them.
PYTHON ?= python3
# The version that the suite is known to pass with.
TORCH ?= torch==2.13.0

BIN := $(CURDIR)/.venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check
PYTEST := -m pytest -q -n auto --dist worksteal
SANITIZE := -fsanitize=address,undefined -fno-sanitize-recover=all -fno-wrapv
OLDEST := POT==0.9.4 numpy==1.24.0 scipy==1.11.1 scikit-learn==1.6.0
NUMPY_ONLY := POT_BACKEND_DISABLE_PYTORCH=1 POT_BACKEND_DISABLE_JAX=1
SOURCES := pyproject.toml setup.py $(wildcard csrc/*)

# $(call require,PACKAGE:COMMAND ...) stops with the Debian packages whose commands are missing.
lacking = $(strip $(foreach pair,$(1),$(if \
	$(shell command -v $(lastword $(subst :, ,$(pair)))),,$(firstword $(subst :, ,$(pair))))))
require = $(if $(call lacking,$(1)),$(error Missing packages; on Debian run: \
	apt-get install $(call lacking,$(1))))

.PHONY: env demo test docs lint dist sanitize test-demo test-install test-oldest test-clang \
	test-arm test-cuda clean build/sanitize build/oldest has-clang has-arm

demo: .venv/.demo
	$(BIN)/python -m benchmarks.demo

test: .venv/.test
	$(BIN)/python $(PYTEST)

test-cuda: .venv/.test
	$(BIN)/python -c "import sys, torch; sys.exit(not torch.cuda.is_available() and 'No CUDA device')"
	$(BIN)/python -m pytest -q -m cuda tests/test_torch.py tests/test_loss.py

docs: .venv/.docs
	rm -rf build/docs docs/gallery docs/generated
	$(BIN)/python -m sphinx -q -W --keep-going -b html docs build/docs

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	PATH="$(BIN):$$PATH" cython-lint csrc/*.pyx csrc/*.pxi
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(NUMPY_ONLY) $(BIN)/python docs/check_docstrings.py
	$(BIN)/check-jsonschema --builtin-schema vendor.github-workflows .github/workflows/*.yml

dist: .venv/.lint
	rm -rf dist
	$(BIN)/python -m build --quiet --sdist

build/sanitize: .venv/.test dist
	rm -rf $@
	CFLAGS="$(SANITIZE)" LDFLAGS="$(SANITIZE)" \
		$(INSTALL) --no-deps --no-cache-dir --target $@ dist/*.tar.gz
	grep -q __asan_init $@/ot_son/_kernels*.so
	cp -r tests pyproject.toml $@

# The C++ library is preloaded too, or the sanitizer cannot see SciPy's exceptions.
sanitize: build/sanitize
	cd $< && ASAN_OPTIONS=detect_leaks=0 $(NUMPY_ONLY) OPENBLAS_NUM_THREADS=1 \
		LD_PRELOAD="$$($(CC) -print-file-name=libasan.so) $$($(CC) -print-file-name=libstdc++.so)" \
		$(BIN)/python -m pytest -q --capture=sys \
			tests/solver/test_kernels.py tests/solver/test_properties.py tests/test_functional.py \
			tests/test_batch.py tests/solver/test_short_side.py tests/geometry/test_search.py \
			tests/mapping/test_within_classes.py -k "not gradient"

# In a clone of its own, whose environment holds only what `make demo` installs.
test-demo:
	rm -rf build/demo
	git clone --quiet . build/demo
	$(MAKE) -C build/demo demo
	rm -rf build/demo

test-install:
	PYTHON=$(PYTHON) sh tests/install.sh "git+file://$(CURDIR)"

# From the sdist, and without OpenMP, so that those two are tested too.
build/oldest: dist
	$(PYTHON) -m venv --clear $@
	OT_SON_OPENMP=0 $@/bin/python -m pip install --quiet --no-cache-dir --no-compile \
		$(OLDEST) dist/*.tar.gz pytest pytest-xdist cvxpy clarabel
	cp -r tests pyproject.toml $@

test-oldest: build/oldest
	cd $< && bin/python $(PYTEST) tests --ignore tests/benchmarks --ignore tests/test_docs.py

has-clang:
	$(call require,clang:clang)
	@echo '#include <omp.h>' | clang -fopenmp -fsyntax-only -xc - 2>/dev/null || \
		{ echo "Missing packages; on Debian run: apt-get install libomp-dev"; exit 1; }

test-clang: has-clang .venv/.test dist
	rm -rf build/clang
	CC=clang LDSHARED="clang -shared" \
		$(INSTALL) --no-deps --no-cache-dir --target build/clang dist/*.tar.gz
	grep -q "clang version" build/clang/ot_son/_kernels*.so
	cp -r tests pyproject.toml build/clang
	cd build/clang && $(NUMPY_ONLY) $(BIN)/python $(PYTEST) tests/solver tests/test_machine.py

has-arm:
	$(call require,qemu-user:qemu-aarch64 gcc-aarch64-linux-gnu:aarch64-linux-gnu-gcc apt:apt-get)
	@echo '#include <math.h>' | aarch64-linux-gnu-gcc -fsyntax-only -xc - 2>/dev/null || \
		{ echo "Missing packages; on Debian run: apt-get install libc6-dev-arm64-cross"; exit 1; }

test-arm: has-arm .venv/.lint
	sh tests/arm.sh -q -n auto --dist worksteal tests/solver $(PYTEST_ARGS)

clean:
	rm -rf .venv build dist docs/gallery docs/generated *.egg-info ot_son/*.so

# Every target's environment at once, which compiles the kernels only once.
env: .venv/.test,docs,lint,demo
	touch .venv/.test .venv/.docs .venv/.lint .venv/.demo

.venv/.%: $(SOURCES)
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(INSTALL) $(if $(findstring test,$*)$(findstring docs,$*),"$(TORCH)") -e ".[$*]"
	touch $@
