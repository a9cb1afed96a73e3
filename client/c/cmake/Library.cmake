# Installs `target` as Fractile::<name>, with a pkg-config file. Its headers are in `folder`, under the
# include folder, and it stands on the pkg-config package `requires`.
function(fractile_install_library target name description folder requires)
  add_library(Fractile::${name} ALIAS ${target})
  set_target_properties(${target} PROPERTIES
    EXPORT_NAME ${name} VERSION ${PROJECT_VERSION} SOVERSION 0 INSTALL_RPATH_USE_LINK_PATH ON)
  set_property(TARGET ${target} APPEND PROPERTY INSTALL_RPATH "$ORIGIN")
  install(TARGETS ${target} EXPORT Fractile)

  # Paths are relative to the file, so the prefix may be chosen at install time, or moved.
  file(RELATIVE_PATH includedir ${CMAKE_INSTALL_FULL_LIBDIR} ${CMAKE_INSTALL_FULL_INCLUDEDIR}/${folder})
  if(NOT BUILD_SHARED_LIBS AND NOT requires)
    set(dependencies "${ZMQ_LIBRARY} -lpthread -lm")
  endif()
  string(REPLACE "_" "-" package ${target})
  configure_file(${PROJECT_SOURCE_DIR}/cmake/library.pc.in ${package}.pc @ONLY)
  install(FILES ${CMAKE_CURRENT_BINARY_DIR}/${package}.pc DESTINATION ${CMAKE_INSTALL_LIBDIR}/pkgconfig)
endfunction()
