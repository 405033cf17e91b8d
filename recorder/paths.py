"""Paths as people type them."""

from pathlib import Path

from recorder.errors import UsageError


def expanded(key: str, path: Path | str) -> Path:
    """With the home directory in place of `~`. `key` is the option or setting that gave it."""
    try:
        return Path(path).expanduser()
    except RuntimeError:
        raise UsageError(f"{key}: the home directory in {str(path)!r} is unknown. Write the whole path.") from None
