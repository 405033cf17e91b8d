"""Tells an error from data, in the envelopes that most venues use. The status alone does not."""

from typing import Any

import msgspec


class _Envelope(msgspec.Struct):
    code: Any = None
    status: Any = None
    success: Any = None
    error: Any = None
    msg: Any = None
    message: Any = None


_replies = msgspec.json.Decoder(_Envelope | list[msgspec.Raw])


def complaint(body: bytes) -> str | None:
    """Why a reply is of no use, if so."""
    if not body.strip():
        return "the reply is empty"
    if body.lstrip().startswith(b"<"):
        return "the reply is an HTML page"
    try:
        reply = _replies.decode(body)
    except (ValueError, RecursionError) as error:
        # A cut inside a number is reported as a bad number at the very end.
        is_cut = "truncated" in str(error) or str(error).endswith(f"(byte {len(body)})")
        return "the reply is cut short" if is_cut else f"the reply is not the JSON expected: {error}"
    if isinstance(reply, list):
        return None
    code, words = reply.code, reply.msg or reply.message or reply.error
    if isinstance(reply.error, dict):
        code, words = reply.error.get("code"), reply.error.get("message")
    elif code is None and type(reply.status) is int:
        code = reply.status
    if str(code) in ("None", "0", "200") and reply.success is not False and not isinstance(reply.error, dict):
        return None
    return f"the venue answered {words}" + ("" if code is None else f" (code {code})")
