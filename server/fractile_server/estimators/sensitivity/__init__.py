"""Sobol' indices by least-squares polynomial chaos. docs/sensitivity-method.md has the method."""
