"""Sockets, and the messages between the coordinator and its workers."""
