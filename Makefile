# Each target makes the environment that it needs. Narrow a run with, say, PYTEST_ARGS="tests/cli -k info".
PYTHON ?= python3
PYTEST_ARGS ?=
PYTEST = -m pytest -q -n 2 --dist worksteal
INSTALL = -m pip install --quiet --disable-pip-version-check
TORCH ?= torch==2.13.0

.PHONY: demo test lint test-all test-slow test-sanitize test-clang test-lowest test-package clean

demo: .venv/installed
	.venv/bin/python examples/demo.py

# Tests that need an optional package skip here, and run in test-all.
test: .venv/installed-dev
	.venv/bin/python $(PYTEST) $(PYTEST_ARGS)

lint: .venv/installed-dev
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy --strict src

test-all: .venv-all/installed
	.venv-all/bin/python $(PYTEST) $(PYTEST_ARGS)

test-slow: .venv/installed-dev
	.venv/bin/python $(PYTEST) -m slow $(PYTEST_ARGS)

# Python itself is not instrumented, so the sanitizer's runtime must be loaded first. Its report ends the
# process, and would be lost if pytest captured the file descriptors.
test-sanitize: .venv/installed-dev
	CC="gcc -g -fsanitize=address,undefined -fno-sanitize-recover=all" \
	LD_PRELOAD="$$(gcc -print-file-name=libasan.so) $$(gcc -print-file-name=libstdc++.so)" \
	ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1 \
	.venv/bin/python $(PYTEST) --capture=sys $(or $(PYTEST_ARGS),tests/api/test_properties.py)

test-clang: .venv/installed-dev
	CC=clang .venv/bin/python $(PYTEST) $(or $(PYTEST_ARGS),tests/api tests/lowering tests/runtime)

test-lowest: .venv-lowest/installed
	.venv-lowest/bin/python $(PYTEST) $(PYTEST_ARGS)

test-package: .venv/installed-dev
	.venv/bin/python $(PYTEST) tests/project/check_package.py $(PYTEST_ARGS)

clean:
	rm -rf .venv .venv-all .venv-lowest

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
	.venv-all/bin/python $(INSTALL) '$(TORCH)' -e '.[dev,cc,dask,docs,opt-einsum,pyg,sparse,tensorly,torch]' pandas
	.venv-all/bin/python $(INSTALL) pyttb || echo "pyttb cannot be installed, so its tests will skip"
	touch $@

LOWEST = import tomllib; \
	print(*(d.replace(">=", "==") for d in tomllib.load(open("pyproject.toml", "rb"))["project"]["dependencies"]))

.venv-lowest/installed: pyproject.toml
	$(PYTHON) -m venv .venv-lowest
	.venv-lowest/bin/python $(INSTALL) -e '.[dev]' $$($(PYTHON) -c '$(LOWEST)')
	touch $@
