# The modules of a wheel that suits every Python, for this system or another.
#
# nanobind's stable ABI begins with Python 3.12, so 3.10 and 3.11 get a module each. Python imports
# the one that is named for its version, or else the stable one. (nanobind's split mode reaches
# 3.10, but shares C++ exceptions with a library that, on Windows, only MSVC's programs can use.)
#
# RSDEPLOY_PYTHONS holds the target system's Pythons. They need not run here: only their headers
# are read, and on Windows their import libraries.
find_package(Python REQUIRED COMPONENTS Interpreter)
execute_process(COMMAND ${Python_EXECUTABLE} -c "print(__import__('nanobind').source_dir(), end='')"
  OUTPUT_VARIABLE nanobind COMMAND_ERROR_IS_FATAL ANY)
get_filename_component(nanobind "${nanobind}" DIRECTORY)
file(GLOB licence ${nanobind}-*.dist-info/licenses/LICENSE)
install(FILES ${licence} DESTINATION ${SKBUILD_METADATA_DIR}/licenses/nanobind)
get_filename_component(pythons "${RSDEPLOY_PYTHONS}" ABSOLUTE BASE_DIR ${PROJECT_SOURCE_DIR})
set_source_files_properties(${nanobind}/src/nb_combined.cpp PROPERTIES
  COMPILE_OPTIONS "-w;-fno-strict-aliasing;-DNB_BUILD;-DNB_COMPACT_ASSERTIONS")
if(APPLE)
  set(CMAKE_SHARED_MODULE_CREATE_CXX_FLAGS -shared) # Zig cannot link a bundle, and Python loads either.
endif()

foreach(minor 10 11 12)
  set(module native_3${minor})
  set(python ${pythons}/3.${minor})
  add_library(${module} MODULE runtime/bindings/module.cpp ${nanobind}/src/nb_combined.cpp ${objects})
  target_include_directories(${module} SYSTEM PRIVATE ${python}/include/python3.${minor}
    ${python}/include ${nanobind}/include ${nanobind}/ext/robin_map/include)
  target_compile_options(${module} PRIVATE ${warnings} -ffunction-sections -fdata-sections)
  target_link_libraries(${module} PRIVATE Threads::Threads)
  target_link_options(${module} PRIVATE -s)

  if(WIN32)
    set(suffix .cp3${minor}-win_amd64.pyd)
    set(stable_suffix .pyd)
    target_compile_definitions(${module} PRIVATE MS_WIN64) # Python's header sets it for MSVC alone.
    target_link_libraries(${module} PRIVATE ${python}/libs/python3$<$<NOT:$<EQUAL:${minor},12>>:${minor}>.lib)
  elseif(APPLE)
    set(suffix .cpython-3${minor}-darwin.so)
    set(stable_suffix .abi3.so)
    target_link_options(${module} PRIVATE LINKER:-undefined,dynamic_lookup LINKER:-dead_strip)
  else()
    set(suffix .cpython-3${minor}-${CMAKE_SYSTEM_PROCESSOR}-linux-gnu.so)
    set(stable_suffix .abi3.so)
    target_link_options(${module} PRIVATE LINKER:--gc-sections)
  endif()
  if(minor EQUAL 12)
    set(suffix ${stable_suffix})
    target_compile_definitions(${module} PRIVATE Py_LIMITED_API=0x030C0000)
  endif()
  set_target_properties(${module} PROPERTIES PREFIX "" OUTPUT_NAME _native SUFFIX ${suffix})
  install(TARGETS ${module} LIBRARY DESTINATION rsdeploy_runtime/core)
endforeach()
