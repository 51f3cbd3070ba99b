# Each target makes the environment that it needs. Narrow a run with, say, PYTEST_ARGS="tests/cli -k info".
PYTHON ?= python3
PYTEST_ARGS ?=
PYTEST = -m pytest -q -n 2 --dist worksteal
QUICK = -m "not slow and not thorough"
RANDOM_KERNELS = tests/api/test_properties.py tests/api/test_programs.py::test_random_programs
NATIVE = tests/codegen tests/lowering tests/runtime/test_launch.py tests/runtime/test_support.py
TEST_TOOLS = hypothesis pytest pytest-xdist threadpoolctl
INSTALL = -m pip install --quiet --disable-pip-version-check --no-compile
TORCH ?= torch==2.13.0
# The version for test-python.
VERSION ?= 3.15

.PHONY: demo test lint docs measure test-all test-slow test-sanitize test-clang test-lowest test-python \
	test-package clean

demo: .venv/installed
	.venv/bin/python examples/demo.py

# The quick tests. Those that need an optional package skip here.
test: .venv/installed-dev
	.venv/bin/python $(PYTEST) $(QUICK) $(PYTEST_ARGS)

lint: .venv/installed-dev
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy --strict src

# The site formats signatures with ruff, which must be on the path.
docs: .venv-all/installed
	PATH="$(CURDIR)/.venv-all/bin:$$PATH" mkdocs build --strict

measure: .venv-all/installed-peers
	.venv-all/bin/python benchmarks/measure.py $(or $(DATA),$(error give the folder of data as DATA=...))

# All but the long sweeps, with every optional package.
test-all: .venv-all/installed
	.venv-all/bin/python $(PYTEST) $(PYTEST_ARGS)

# The long sweeps, and the random tests with many more examples.
test-slow: .venv-all/installed
	.venv-all/bin/python $(PYTEST) -m slow $(PYTEST_ARGS)
	SPARSEAUTO_TEST_EXAMPLES=$${SPARSEAUTO_TEST_EXAMPLES:-300} \
	.venv-all/bin/python $(PYTEST) -k "random_programs or test_properties" $(PYTEST_ARGS)

# Python itself is not instrumented, so the sanitizer's runtime must be loaded first. Its report ends the
# process, and would be lost if pytest captured the file descriptors.
test-sanitize: .venv/installed-dev
	CC="gcc -g -O1 -fsanitize=address,undefined -fno-sanitize-recover=all" \
	LD_PRELOAD="$$(gcc -print-file-name=libasan.so) $$(gcc -print-file-name=libstdc++.so)" \
	ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1 \
	.venv/bin/python $(PYTEST) --capture=sys $(or $(PYTEST_ARGS),$(RANDOM_KERNELS) tests/files/test_fuzzing.py)

test-clang: .venv/installed-dev
	CC=clang .venv/bin/python $(PYTEST) $(or $(PYTEST_ARGS),$(RANDOM_KERNELS) $(NATIVE))

# The quick tests on the oldest dependencies that pyproject.toml allows.
test-lowest: .venv-lowest/installed
	.venv-lowest/bin/python $(PYTEST) $(QUICK) $(PYTEST_ARGS)

# The quick tests on another Python, as in `make test-python VERSION=3.13`.
test-python: .venv-$(VERSION)/installed
	.venv-$(VERSION)/bin/python $(PYTEST) $(QUICK) $(PYTEST_ARGS)

test-package: .venv/installed-dev
	.venv/bin/python $(PYTEST) tests/project/check_package.py $(PYTEST_ARGS)

clean:
	rm -rf .venv .venv-* build

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	.venv/bin/python $(INSTALL) -e .
	touch $@

.venv/installed-dev: .venv/installed
	.venv/bin/python $(INSTALL) -e '.[dev]'
	touch $@

# pyttb is only a peer to compare with, and pins its dependencies tightly.
.venv-all/installed: pyproject.toml
	$(PYTHON) -m venv .venv-all
	.venv-all/bin/python $(INSTALL) '$(TORCH)' -e '.[dev,cc,dask,docs,opt-einsum,pyg,sparse,tensorly,torch]' \
		pandas xarray
	.venv-all/bin/python $(INSTALL) pyttb || echo "pyttb cannot be installed, so its tests will skip"
	touch $@

.venv-all/installed-peers: .venv-all/installed
	.venv-all/bin/python $(INSTALL) implicit matplotlib numba python-graphblas scikit-learn
	.venv-all/bin/python $(INSTALL) mkl sparse-dot-mkl || echo "MKL cannot be installed, so it takes no part"
	touch $@

LOWEST = import tomllib; \
	print(*(d.replace(">=", "==") for d in tomllib.load(open("pyproject.toml", "rb"))["project"]["dependencies"]))

.venv-lowest/installed: pyproject.toml
	$(PYTHON) -m venv .venv-lowest
	.venv-lowest/bin/python $(INSTALL) -e . $(TEST_TOOLS) $$($(PYTHON) -c '$(LOWEST)')
	touch $@

.venv-3.%/installed: pyproject.toml
	python=$$(.ci/find-python 3.$*) && "$$python" -m venv $(@D)
	$(@D)/bin/python $(INSTALL) -e . $(TEST_TOOLS)
	touch $@
