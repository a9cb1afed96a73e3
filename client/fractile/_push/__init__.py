"""The solver's side: pushing fields to a server."""
