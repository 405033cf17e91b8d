"""SQL over a ticklake store. `connect` is the public interface."""

from queries.connection import connect

__all__ = ["connect"]
