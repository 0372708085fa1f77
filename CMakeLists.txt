cmake_minimum_required(VERSION 3.18...3.30)
file(STRINGS pyproject.toml version REGEX "^version = ")
string(REGEX MATCH "[0-9]+\\.[0-9]+\\.[0-9]+" version "${version}")
project(rsdeploy VERSION ${version} LANGUAGES CXX)

if(MSVC)
  message(FATAL_ERROR "The kernels need GCC or Clang. On Windows, install rsdeploy's wheel.")
endif()

option(RSDEPLOY_WERROR "Treat compiler warnings as errors" OFF)
option(RSDEPLOY_TESTS "Build the programs in tests/native" OFF)
option(RSDEPLOY_ONLY_PORTABLE "Leave out the kernels for particular instruction sets" OFF)
set(RSDEPLOY_SANITIZE "" CACHE STRING "Sanitizers, such as address,undefined or thread")
set(RSDEPLOY_PYTHONS "" CACHE PATH "For a wheel that suits every Python: a folder with 3.10, 3.11 and 3.12")

if(NOT CMAKE_BUILD_TYPE AND CMAKE_SOURCE_DIR STREQUAL PROJECT_SOURCE_DIR)
  set(CMAKE_BUILD_TYPE Release)
endif()
set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_SCAN_FOR_MODULES OFF)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
find_package(Threads REQUIRED)

set(warnings -Wall -Wextra -Wshadow -Wno-psabi $<$<BOOL:${RSDEPLOY_WERROR}>:-Werror>)
# Only explicit multiply-adds are fused, so that rounding does not depend on the compiler.
add_compile_options(-ffp-contract=off)
if(RSDEPLOY_SANITIZE)
  add_compile_options(-g1 -fsanitize=${RSDEPLOY_SANITIZE} -fno-sanitize-recover=all)
  add_link_options(-fsanitize=${RSDEPLOY_SANITIZE})
endif()

# Each file in kernels/layers has a layer's step and its kernels. This header includes them all.
file(GLOB layers CONFIGURE_DEPENDS runtime/native/kernels/layers/*.hpp)
list(TRANSFORM layers REPLACE ".+" "#include \"\\0\"\n")
string(JOIN "" layers ${layers})
file(CONFIGURE OUTPUT generated/layer_kernels.hpp CONTENT "${layers}")
include_directories(runtime/native runtime/include ${PROJECT_BINARY_DIR}/generated)

add_library(engine OBJECT runtime/native/dispatch.cpp runtime/native/scratch.cpp
  runtime/native/bands/band_matching.cpp runtime/native/bands/intake.cpp
  runtime/native/camera/camera.cpp runtime/native/camera/stream.cpp
  runtime/native/engine/engine.cpp runtime/native/engine/model.cpp
  runtime/native/engine/plan.cpp runtime/native/engine/steps.cpp)
target_compile_options(engine PRIVATE ${warnings})
set(objects $<TARGET_OBJECTS:engine>)

# variant.cpp is compiled once for each row of RSD_VARIANTS in kernels.hpp, with that row's flags.
macro(add_variant name)
  add_library(variant_${name} OBJECT runtime/native/variant.cpp)
  target_compile_definitions(variant_${name} PRIVATE RSD_VARIANT=${name})
  # Neither flag changes a result. Without them, loops with a root or a choice stay scalar.
  target_compile_options(variant_${name} PRIVATE ${warnings} -fno-math-errno -fno-trapping-math ${ARGN})
  list(APPEND objects $<TARGET_OBJECTS:variant_${name}>)
endmacro()

add_variant(portable -DRSD_PORTABLE)
if(RSDEPLOY_ONLY_PORTABLE)
  target_compile_definitions(engine PRIVATE RSD_ONLY_PORTABLE)
elseif(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  add_variant(avx2 -mavx2 -mfma)
  add_variant(avx512 -mavx512f -mavx512bw -mavx512dq -mavx512vl -mfma)
elseif(CMAKE_SYSTEM_PROCESSOR MATCHES "aarch64|arm64")
  add_variant(neon)
endif()

if(RSDEPLOY_PYTHONS)
  include(runtime/cmake/every_python.cmake)
  return()
elseif(SKBUILD)
  find_package(Python 3.10 REQUIRED COMPONENTS Interpreter Development.Module)
  find_package(nanobind CONFIG REQUIRED)
  # The TIFF decoders are compiled into the module, which nanobind would optimise for size.
  nanobind_add_module(_native NOMINSIZE NB_SUPPRESS_WARNINGS runtime/bindings/module.cpp ${objects})
  target_compile_options(_native PRIVATE ${warnings})
  target_link_libraries(_native PRIVATE Threads::Threads)
  install(TARGETS _native LIBRARY DESTINATION rsdeploy_runtime/core)
  return()
endif()

enable_language(C)
include(runtime/cmake/library.cmake)

if(RSDEPLOY_TESTS)
  foreach(test kernel_test lzw_test library_test fuzz)
    add_executable(${test} tests/native/${test}.cpp)
    target_compile_options(${test} PRIVATE ${warnings})
    target_link_libraries(${test} PRIVATE rsdeploy_static envi_header)
  endforeach()
endif()
