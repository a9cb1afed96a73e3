"""The page at `/`. Its routes serve that page alone and are not a public interface."""
