"""Readers of users' files. A new format of output is one module in `formats`, and of meshes in `meshes`."""
