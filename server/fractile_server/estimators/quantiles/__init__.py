"""The quantile estimators."""
