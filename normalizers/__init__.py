"""Turns journal records into canonical rows. Nothing here does I/O or reads a clock."""
