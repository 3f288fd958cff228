cmake_minimum_required(VERSION 3.21)
project(maxwell LANGUAGES C CXX)
set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_SCAN_FOR_MODULES OFF)
find_package(DOLFINX 0.11 REQUIRED)

# This must be the element of forms.py; DOLFINx compares their hashes.
add_custom_command(
  OUTPUT edges.hpp
  COMMAND basix-tn export N2E tetrahedron 2 --format cpp -o edges.hpp
  VERBATIM)
add_custom_command(
  OUTPUT forms.c forms.h
  COMMAND ffcx ${CMAKE_CURRENT_SOURCE_DIR}/forms.py
  DEPENDS forms.py
  VERBATIM)

add_executable(maxwell maxwell.cpp forms.c edges.hpp)
target_include_directories(maxwell PRIVATE ${CMAKE_CURRENT_BINARY_DIR})
target_link_libraries(maxwell PRIVATE dolfinx)
