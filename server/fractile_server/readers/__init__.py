"""Readers of users' files. A new file format is one module here."""
