"""`fractile.propagate` and `fractile.serve`: the launcher and the server, driven from Python."""
