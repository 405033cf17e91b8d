"""API credentials, from the environment or from systemd. They stay out of logs and the journal."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

from recorder.errors import UsageError

_SHORTEST = 6  # anything shorter is no real credential, and could be part of a price or a field's name


def read(key: str, name: str | None) -> str | None:
    """The credential that the setting `key` names, or None if the setting is absent."""
    if name is None:
        return None
    value = os.environ.get(name)
    if not value and (directory := os.environ.get("CREDENTIALS_DIRECTORY")) and (Path(directory) / name).is_file():
        value = (Path(directory) / name).read_text(encoding="utf-8-sig", errors="replace")
    # The name is left out of these messages, in case the credential itself was put in its place.
    if not value or not value.strip():
        raise UsageError(f"{key} names neither an environment variable that is set nor a systemd credential.")
    if not (value.strip().isascii() and value.strip().isprintable()):
        raise UsageError(f"{key} names a credential with characters that no API key has. Check how it was saved.")
    return value.strip()


def hide(text: bytes, secrets: Iterable[str | None]) -> bytes:
    """Blanks out the secrets, however a URL, JSON or HTML has escaped them."""
    for secret in secrets:
        if secret and len(secret) >= _SHORTEST:
            text = re.sub("".join(map(_spellings, secret)).encode(), b"[hidden]", text)
    return text


def _spellings(character: str) -> str:
    if character.isalnum():
        return character
    code = ord(character)
    escaped = rf"%(?:25)*{code:02x}|\\{{1,4}}u{code:04x}|&#x0*{code:x};|&#0*{code};|&[a-z]+;"
    return rf"(?:(?i:{escaped})|\\{{0,7}}{re.escape(character)}{'| ' if character == '+' else ''})"
