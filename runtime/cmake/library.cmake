# librsdeploy and rsdeploy-envi, and how they are installed.
include(CMakePackageConfigHelpers)
include(GNUInstallDirs)

add_library(c_api OBJECT runtime/native/c_api.cpp)
target_compile_definitions(c_api PRIVATE RSDEPLOY_VERSION="${PROJECT_VERSION}")
target_compile_options(c_api PRIVATE ${warnings})

# What a C compiler does not link by itself. With `-static`, CMake lists some by their paths.
set(cxx_runtime ${CMAKE_CXX_IMPLICIT_LINK_LIBRARIES})
list(TRANSFORM cxx_runtime REPLACE "^.*/lib([^/]+)\\.a$" "\\1")
list(FILTER cxx_runtime INCLUDE REGEX "^(stdc\\+\\+|c\\+\\+|m)$")

add_library(rsdeploy SHARED ${objects} $<TARGET_OBJECTS:c_api>)
add_library(rsdeploy_static STATIC ${objects} $<TARGET_OBJECTS:c_api>)
foreach(library rsdeploy rsdeploy_static)
  add_library(rsdeploy::${library} ALIAS ${library})
  set_target_properties(${library} PROPERTIES OUTPUT_NAME rsdeploy)
  target_include_directories(${library} INTERFACE
    $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/runtime/include>
    $<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}>)
  target_link_libraries(${library} PRIVATE Threads::Threads)
endforeach()
target_link_libraries(rsdeploy_static INTERFACE ${cxx_runtime})
# The structures in the header may grow with each minor version.
set_target_properties(rsdeploy PROPERTIES
  VERSION ${PROJECT_VERSION} SOVERSION ${PROJECT_VERSION_MAJOR}.${PROJECT_VERSION_MINOR})
if(CMAKE_SYSTEM_NAME STREQUAL Linux)
  target_link_options(rsdeploy PRIVATE LINKER:--version-script=${CMAKE_CURRENT_LIST_DIR}/exports.map)
endif()

add_library(envi_header STATIC runtime/envi/header.c)
target_include_directories(envi_header PUBLIC runtime/envi)
add_executable(rsdeploy-envi runtime/envi/main.c runtime/envi/arguments.c runtime/envi/byte_order.c
  runtime/envi/calibration.c runtime/envi/cube.c runtime/envi/datums.c runtime/envi/files.c
  runtime/envi/map.c runtime/envi/place.c runtime/envi/support.c runtime/envi/band_names.c
  runtime/envi/system_$<IF:$<PLATFORM_ID:Windows>,windows,posix>.c)
target_link_libraries(rsdeploy-envi PRIVATE envi_header rsdeploy_static)
foreach(program envi_header rsdeploy-envi)
  set_target_properties(${program} PROPERTIES C_STANDARD 99 C_EXTENSIONS OFF)
  target_compile_definitions(${program} PRIVATE _POSIX_C_SOURCE=200809L _FILE_OFFSET_BITS=64)
  target_compile_options(${program} PRIVATE ${warnings} -Wpedantic)
endforeach()

install(TARGETS rsdeploy rsdeploy_static EXPORT rsdeploy-targets)
install(TARGETS rsdeploy-envi)
install(FILES runtime/include/rsdeploy.h TYPE INCLUDE)

set(package ${CMAKE_INSTALL_LIBDIR}/cmake/rsdeploy)
write_basic_package_version_file(rsdeploy-config-version.cmake COMPATIBILITY SameMinorVersion)
install(EXPORT rsdeploy-targets NAMESPACE rsdeploy:: DESTINATION ${package})
install(FILES ${CMAKE_CURRENT_LIST_DIR}/rsdeploy-config.cmake
  ${PROJECT_BINARY_DIR}/rsdeploy-config-version.cmake DESTINATION ${package})

# Relative to the file itself, so that `cmake --install --prefix` and moving the folder both work.
file(RELATIVE_PATH to_headers ${CMAKE_INSTALL_FULL_LIBDIR} ${CMAKE_INSTALL_FULL_INCLUDEDIR})
list(JOIN cxx_runtime " -l" private_libraries)
configure_file(${CMAKE_CURRENT_LIST_DIR}/rsdeploy.pc.in rsdeploy.pc @ONLY)
install(FILES ${PROJECT_BINARY_DIR}/rsdeploy.pc DESTINATION ${CMAKE_INSTALL_LIBDIR}/pkgconfig)
