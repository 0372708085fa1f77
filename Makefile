PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed
NATIVE := CMakeLists.txt $(shell find runtime/native -type f)
CMAKE := MAKEFLAGS= PATH="$(CURDIR)/$(BIN):$$PATH" cmake
KERNEL_TEST = $(CMAKE) -S . -B build/$@ -G Ninja -DCMAKE_BUILD_TYPE=Release -DRSDEPLOY_WERROR=ON $(1) \
	&& $(CMAKE) --build build/$@

.PHONY: install demo test lint test-sanitized test-neon accuracy bench clean

install: $(INSTALLED)

$(INSTALLED): pyproject.toml constraints.txt $(NATIVE)
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --constraint constraints.txt --editable ".[train,cpu,cluster,dev]"
	touch $@

demo: $(INSTALLED)
	$(BIN)/rsdeploy demo --overwrite

test: $(INSTALLED)
	$(BIN)/pytest

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test-sanitized: $(INSTALLED)
	$(call KERNEL_TEST,-DRSDEPLOY_SANITIZE=ON -DCMAKE_CXX_FLAGS_RELEASE=-O1)
	build/$@/kernel_test

# Needs Debian's g++-aarch64-linux-gnu and qemu-user.
test-neon: $(INSTALLED)
	$(call KERNEL_TEST,-DCMAKE_SYSTEM_NAME=Linux -DCMAKE_SYSTEM_PROCESSOR=aarch64 \
		-DCMAKE_CXX_COMPILER=aarch64-linux-gnu-g++ -DCMAKE_EXE_LINKER_FLAGS=-static)
	qemu-aarch64 build/$@/kernel_test

accuracy: $(INSTALLED)
	$(BIN)/python -m bench.accuracy

bench: $(INSTALLED)
	$(BIN)/pytest bench --benchmark-columns=min,median,max,rounds --benchmark-sort=name

clean:
	rm -rf .venv build dist
