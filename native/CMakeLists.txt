cmake_minimum_required(VERSION 3.18)
project(cdfci LANGUAGES C)

option(CDFCI_WERROR "Treat warnings as errors" OFF)
option(CDFCI_SANITIZE "Build with ASan and UBSan" OFF)

find_package(OpenMP REQUIRED COMPONENTS C)
find_package(Python REQUIRED COMPONENTS Interpreter)
file(GLOB sources RELATIVE ${CMAKE_CURRENT_SOURCE_DIR} CONFIGURE_DEPENDS */*.c)

# One source gives a library for each string width and instruction set; Python loads the right one.
set(instruction_sets portable)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  list(APPEND instruction_sets avx2 avx512)
endif()
set(avx2_flags -mavx2 -mbmi -mbmi2 -mlzcnt -mpopcnt)
set(avx512_flags ${avx2_flags} -mavx512f -mavx512dq -mavx512vl -mprefer-vector-width=256)

# Only this gains from AVX-512. The rest of such a library is that of AVX2, compiled once.
set(wide_sources internal/scan.c)
file(GLOB full_sources RELATIVE ${CMAKE_CURRENT_SOURCE_DIR} CONFIGURE_DEPENDS full/*.c)
list(REMOVE_ITEM sources ${wide_sources} ${full_sources})

function(configure target width instructions)
  set_target_properties(${target} PROPERTIES C_STANDARD 11 C_EXTENSIONS OFF
    C_VISIBILITY_PRESET hidden POSITION_INDEPENDENT_CODE ON PREFIX lib SUFFIX .so)
  target_include_directories(${target} PRIVATE . include)
  target_compile_definitions(${target} PRIVATE CDFCI_WIDTH=${width})
  # These follow a site's own flags, and undo any -ffast-math or -Ofast among them. At the link
  # that would also set the whole process to flush small numbers to zero.
  set(level -O3)
  if(instructions STREQUAL portable AND "avx2" IN_LIST instruction_sets)
    set(level -O1) # hardly any CPU needs this build, and it would double the time of an install
  endif()
  set(exact_arithmetic ${level} -fno-fast-math -fno-unsafe-math-optimizations)
  target_compile_options(${target} PRIVATE ${exact_arithmetic} ${${instructions}_flags})
  target_link_options(${target} PRIVATE ${exact_arithmetic})
  # Without fused multiply-adds every build rounds alike, which ranks on different CPUs rely on.
  target_compile_options(${target} PRIVATE -ffp-contract=off -fno-math-errno)
  # No vector passes between two builds, so their calling conventions may differ.
  target_compile_options(${target} PRIVATE -Wall -Wextra -Wno-psabi)
  # Comparisons in hot loops are joined by & and |, which do not branch.
  target_compile_options(${target} PRIVATE $<$<C_COMPILER_ID:Clang>:-Wno-bitwise-instead-of-logical>)
  target_link_libraries(${target} PRIVATE OpenMP::OpenMP_C m)
  if(CDFCI_WERROR)
    target_compile_options(${target} PRIVATE -Werror)
  endif()
  if(CDFCI_SANITIZE)
    set(sanitizers -fsanitize=address,undefined -fno-sanitize-recover=all)
    target_compile_options(${target} PRIVATE ${sanitizers} -O1 -g1)
    target_link_options(${target} PRIVATE ${sanitizers})
  endif()
endfunction()

foreach(width 32 64 128 256)
  foreach(instructions ${instruction_sets})
    if(NOT instructions STREQUAL avx512)
      set(shared objects_${width}_${instructions})
      add_library(${shared} OBJECT ${sources})
      configure(${shared} ${width} ${instructions})
    endif()
    set(target cdfci_${width}_${instructions})
    add_library(${target} MODULE ${wide_sources} $<TARGET_OBJECTS:${shared}>)
    configure(${target} ${width} ${instructions})
    install(TARGETS ${target} DESTINATION cdfci_hpc/kernel)
  endforeach()
endforeach()

# The full CI kernel knows no strings, and has a library for each precision instead.
foreach(precision single double)
  foreach(instructions ${instruction_sets})
    set(target cdfci_${precision}_${instructions})
    add_library(${target} MODULE ${full_sources} base/cpu.c base/memory.c)
    configure(${target} 32 ${instructions})
    target_compile_definitions(${target} PRIVATE CDFCI_SINGLE=$<STREQUAL:${precision},single>)
    if(NOT instructions STREQUAL portable) # its speed is that of its multiplications
      target_compile_options(${target} PRIVATE -mfma -ffp-contract=fast)
    endif()
    install(TARGETS ${target} DESTINATION cdfci_hpc/kernel)
  endforeach()
endforeach()

set(declarations ${CMAKE_CURRENT_BINARY_DIR}/_declarations.py)
add_custom_command(OUTPUT ${declarations}
  COMMAND Python::Interpreter declarations.py include/cdfci.h ${declarations}
  WORKING_DIRECTORY ${CMAKE_CURRENT_SOURCE_DIR}
  DEPENDS declarations.py include/cdfci.h)
add_custom_target(declarations ALL DEPENDS ${declarations})
install(FILES ${declarations} DESTINATION cdfci_hpc/kernel)
install(DIRECTORY ../jobs DESTINATION cdfci_hpc PATTERN "*.out" EXCLUDE)
