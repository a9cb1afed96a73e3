"""Sobol' indices by least-squares polynomial chaos. docs/sensitivity.md has the method."""
