"""Compiles a set of statistics into one vectorised loop."""
