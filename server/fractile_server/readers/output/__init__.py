"""Turns the variables of output files into members and steps of a field, whatever their format.

`files` opens them, `arrays` finds a variable and its coordinates, `axes` gives each axis its role, `cells`
and `steps` align it with the study, and `packing` unpacks and masks its values. `reader` takes files through
all of these, and `remembered` exchanges their labels with the server.
"""
