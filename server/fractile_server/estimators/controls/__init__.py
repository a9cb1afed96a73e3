"""The joint state of a field and its controls."""
