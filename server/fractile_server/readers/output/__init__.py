"""Turns the variables of output files into members and steps of a field, whatever their format.

`arrays` finds a variable and its coordinates, `axes` gives each axis its role, `cells` and `steps` align it
with the study, `packing` unpacks and masks its values, and `reader` takes files through all of these.
"""
