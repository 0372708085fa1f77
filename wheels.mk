# `make wheels` builds each system's wheel into dist/, on x86-64 Linux. It needs micromamba, and
# fetches its compilers into build/wheels. `make test-wheels` also needs Debian's qemu-user.
WHEELS := wheel-linux wheel-aarch64 wheel-windows wheel-macos
WHEEL_TOOLS := $(CURDIR)/build/wheels/tools
WHEEL_GCC := $(CURDIR)/build/wheels/gcc
CONDA_CREATE := micromamba create --quiet --yes --channel conda-forge

# Linux gets GCC, which the kernels are tuned for, and a C++ library inside the module, so that it
# needs only glibc 2.28. Zig's Clang builds for the others.
WITH_GCC = -Ccmake.define.CMAKE_SYSTEM_NAME=Linux -Ccmake.define.CMAKE_SYSTEM_PROCESSOR=$(1) \
	-Ccmake.define.CMAKE_CXX_COMPILER=$(WHEEL_GCC)/bin/$(1)-conda-linux-gnu-g++ \
	-Ccmake.define.CMAKE_MODULE_LINKER_FLAGS="-static-libstdc++ -Wl,--exclude-libs,ALL"
WITH_ZIG = -Ccmake.toolchain-file=runtime/cmake/zig.cmake -Ccmake.define.ZIG_TARGET=$(1)
# Takes the wheel's platform tag, and a compiler.
BUILD_WHEEL = rm -f dist/rsdeploy-*-$(1).whl \
	&& MAKEFLAGS= PATH="$(WHEEL_TOOLS)/bin:$$PATH" RSDEPLOY_PYTHONS=$< \
	python -m build --wheel --no-isolation -Cbuild-dir=build/wheels/$(1) -Cwheel.tags=cp310-abi3-$(1) $(2)

.PHONY: wheels $(WHEELS) test-wheels

wheels: $(WHEELS)

$(WHEELS): build/wheels/tools/installed

wheel-linux: build/wheels/pythons/linux-64 build/wheels/gcc/installed
	$(call BUILD_WHEEL,manylinux_2_28_x86_64,$(call WITH_GCC,x86_64))

wheel-aarch64: build/wheels/pythons/linux-aarch64 build/wheels/gcc/installed
	$(call BUILD_WHEEL,manylinux_2_28_aarch64,$(call WITH_GCC,aarch64))

wheel-windows: build/wheels/pythons/win-64
	$(call BUILD_WHEEL,win_amd64,$(call WITH_ZIG,x86_64-windows-gnu))

wheel-macos: build/wheels/pythons/osx-arm64
	$(call BUILD_WHEEL,macosx_13_0_arm64,$(call WITH_ZIG,aarch64-macos.13.0))

# It checks the wheels that are in dist/.
test-wheels: $(INSTALLED) build/wheels/tools/installed build/wheels/gcc/installed
	$(BIN)/pytest tests/wheels/check.py

build/wheels/tools/installed: constraints.txt
	$(PYTHON) -m venv $(WHEEL_TOOLS)
	$(WHEEL_TOOLS)/bin/pip install --quiet --constraint constraints.txt \
		auditwheel build cmake nanobind ninja scikit-build-core ziglang
	touch $@

# conda-forge's `specs` would write this folder into each module, as a place to look for libraries.
build/wheels/gcc/installed:
	$(CONDA_CREATE) --prefix $(WHEEL_GCC) gxx_impl_linux-64=14 gxx_impl_linux-aarch64=14 \
		sysroot_linux-64=2.28 sysroot_linux-aarch64=2.28
	rm -f $(WHEEL_GCC)/lib/gcc/*/*/specs
	touch $@

# Another system's Pythons, for their headers.
build/wheels/pythons/%:
	rm -rf $@.part
	for version in 3.10 3.11 3.12; do \
		$(CONDA_CREATE) --no-deps --platform $* --prefix "$(CURDIR)/$@.part/$$version" python=$$version || exit; \
	done
	mv $@.part $@
