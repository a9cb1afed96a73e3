"""Private tools that the client and the server both use."""
