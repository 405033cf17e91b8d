"""Sockets and REST calls, the same for every venue."""
