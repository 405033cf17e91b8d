"""Exports the days that are due."""

from datetime import date

from recorder.settings import Settings


def export_due(settings: Settings) -> list[date]:
    """Exports each finished UTC day that is new or has changed. Raises on failure, after trying the other days."""
    raise NotImplementedError
