find_package(MPI REQUIRED COMPONENTS C)

# Its headers have Melissa's names, so they get a folder of their own and can lie beside Melissa's.
set(headers ${CMAKE_INSTALL_INCLUDEDIR}/fractile-melissa)

add_library(fractile_melissa melissa.c)
target_compile_definitions(fractile_melissa PRIVATE _POSIX_C_SOURCE=200809L RELEASE="${PROJECT_VERSION}")
target_include_directories(fractile_melissa
  PUBLIC $<BUILD_INTERFACE:${CMAKE_CURRENT_SOURCE_DIR}/include> $<INSTALL_INTERFACE:${headers}>)
target_link_libraries(fractile_melissa PRIVATE fractile $<BUILD_INTERFACE:MPI::MPI_C>)
fractile_install_library(fractile_melissa melissa "Melissa's solver interface on Fractile" fractile-melissa fractile)
install(DIRECTORY include/ DESTINATION ${headers})
