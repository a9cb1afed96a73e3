"""Answers requests for maps, from live workers or from a checkpoint."""
