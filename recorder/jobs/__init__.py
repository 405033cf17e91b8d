"""Scheduled work on the store. Each run is a process of its own, so that none can stall or crash the recording."""
