PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed
FOR_DEMO := .venv/installed-demo
PIP_INSTALL := $(BIN)/python -m pip install --constraint constraints.txt --editable
NATIVE := CMakeLists.txt $(shell find runtime/bindings runtime/native runtime/include -type f)
CMAKE := MAKEFLAGS= PATH="$(CURDIR)/$(BIN):$$PATH" cmake
# Takes CMake's options, and the targets if not all are needed.
BUILD = $(CMAKE) -S . -B build/$@ -G Ninja -DRSDEPLOY_WERROR=ON -DRSDEPLOY_TESTS=ON $(1) \
	&& $(CMAKE) --build build/$@ --target $(or $(2),all)
QUICKLY := -DCMAKE_CXX_FLAGS_RELEASE=-O1
CROSS = -DCMAKE_SYSTEM_NAME=Linux -DCMAKE_SYSTEM_PROCESSOR=$(1) -DCMAKE_C_COMPILER=$(2)-gcc \
	-DCMAKE_CXX_COMPILER=$(2)-g++ -DCMAKE_EXE_LINKER_FLAGS=-static

.PHONY: install demo test lint docs test-sanitized test-neon armv7 thread-sanitized test-device gpu-wheel \
	plugin test-qgis accuracy bench clean

install: $(INSTALLED)

$(BIN)/python:
	$(PYTHON) -m venv .venv

$(INSTALLED): pyproject.toml constraints.txt $(NATIVE) | $(BIN)/python
	$(PIP_INSTALL) ".[train,cluster,dev]"
	touch $@ $(FOR_DEMO)

$(FOR_DEMO): pyproject.toml constraints.txt $(NATIVE) | $(BIN)/python
	$(PIP_INSTALL) ".[train]"
	touch $@

demo: $(FOR_DEMO)
	$(BIN)/rsdeploy demo --overwrite

# Hundreds of tests start the command, which must not compile its source each time.
test: $(INSTALLED)
	$(BIN)/python -m compileall -q rsdeploy export runtime
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses=auto --maxprocesses=4 --dist=worksteal

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(INSTALLED)
	$(BIN)/python docs/make_api.py

# `make test` then runs the C library of this and the next three builds, on trained bundles.
test-sanitized: SANITIZERS := address,undefined
test-sanitized: $(INSTALLED)
	$(call BUILD,-DRSDEPLOY_SANITIZE=$(SANITIZERS) $(QUICKLY))
	build/$@/kernel_test
	build/$@/lzw_test

# Needs Debian's g++-aarch64-linux-gnu and qemu-user.
test-neon: $(INSTALLED)
	$(call BUILD,$(call CROSS,aarch64,aarch64-linux-gnu),kernel_test lzw_test rsdeploy rsdeploy-envi)
	qemu-aarch64 build/$@/kernel_test
	qemu-aarch64 build/$@/lzw_test

# Needs Debian's g++-arm-linux-gnueabihf.
armv7: $(INSTALLED)
	$(call BUILD,$(call CROSS,armv7,arm-linux-gnueabihf) $(QUICKLY),rsdeploy-envi)

thread-sanitized: $(INSTALLED)
	$(call BUILD,-DRSDEPLOY_SANITIZE=thread -DRSDEPLOY_ONLY_PORTABLE=ON $(QUICKLY),library_test)

# The Windows wheel under Wine, which takes too long for .ci/run.
.PHONY: test-windows
test-windows: wheel-windows
	tests/windows/run

# A Jetson's stack. Needs python3.10, or micromamba to fetch it. One kernel variant is enough here.
test-device: $(INSTALLED)
	rm -rf build/device
	python3.10 -m venv build/device 2>/dev/null \
		|| micromamba create --quiet --yes --prefix $(CURDIR)/build/device --channel conda-forge python=3.10 pip
	build/device/bin/python -m pip wheel --quiet --no-deps --wheel-dir build/device/wheel . \
		--config-settings cmake.define.RSDEPLOY_ONLY_PORTABLE=ON
	build/device/bin/python -m pip install --quiet "numpy<2" build/device/wheel/*.whl
	mkdir build/device/data
	OMP_NUM_THREADS=1 $(BIN)/python -m tests.device.check prepare build/device/data
	build/device/bin/python tests/device/check.py check build/device/data

# For the test that this wheel is never allowed to run on the CPU. It would overwrite the other one.
gpu-wheel: $(INSTALLED)
	test -d build/onnxruntime-gpu \
		|| $(BIN)/python -m pip install --quiet --no-deps --target build/onnxruntime-gpu onnxruntime-gpu

plugin:
	$(PYTHON) qgis-plugin/pack.py dist

build/qgis/bin/pytest:
	micromamba create --quiet --yes --prefix $(CURDIR)/build/qgis --channel conda-forge qgis=3.44 pytest

# Tries the plugin's zip in QGIS. Needs micromamba, and installs Debian's xvfb for the window.
# It leaves the picture for docs/qgis.png in build/qgis-window.png.
test-qgis: $(INSTALLED) plugin build/qgis/bin/pytest
	command -v xvfb-run || $$([ $$(id -u) = 0 ] || echo sudo) sh -c \
		'apt-get update -qq && apt-get install -qq -y --no-install-recommends xvfb xauth'
	micromamba run --prefix $(CURDIR)/build/qgis pytest -c qgis-plugin/tests/pytest.ini qgis-plugin/tests

include wheels.mk

accuracy: $(INSTALLED)
	$(BIN)/python -m bench.accuracy
	$(BIN)/python -m bench.few_labels
	$(BIN)/python -m bench.missing_sensors
	$(BIN)/python -m bench.further_rounds
	$(BIN)/python -m bench.false_alarms
	$(BIN)/python -m bench.shadows
	$(BIN)/python -m bench.fieldwork
	$(BIN)/python -m bench.change accuracy

bench: $(INSTALLED)
	$(BIN)/python -m pip install --quiet --constraint constraints.txt "xgboost-cpu>=2.1"
	$(BIN)/pytest bench --benchmark-columns=min,median,max,rounds --benchmark-sort=name

clean:
	rm -rf .venv build dist
