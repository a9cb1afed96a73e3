"""Readers of users' files. A new format is one module: in `formats` for output, or in `mesh_formats`."""
