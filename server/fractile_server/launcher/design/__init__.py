"""The inputs of each member: drawn from their laws, or read from a table."""
