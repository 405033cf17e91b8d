import io
import json
import logging
import sys

import pytest
import structlog

from recorder import logs


@pytest.fixture
def stderr(monkeypatch):
    """Gives a function that sets up logging into a buffer."""

    def configure(*, is_terminal):
        buffer = io.StringIO()
        buffer.isatty = lambda: is_terminal
        monkeypatch.setattr(sys, "stderr", buffer)
        logs.configure()
        return buffer

    monkeypatch.setattr(logging.root, "handlers", [])
    yield configure
    structlog.reset_defaults()
    logging.captureWarnings(False)


def test_off_a_terminal_every_line_is_json_even_a_librarys(stderr):
    buffer = stderr(is_terminal=False)
    structlog.get_logger().info("connected", venue="phemex")
    logging.getLogger("asyncio").warning("slow\ncallback")
    ours, theirs = map(json.loads, buffer.getvalue().splitlines())
    assert ours.items() >= {"event": "connected", "venue": "phemex", "level": "info"}.items()
    assert ours["timestamp"].endswith("Z")
    assert theirs["event"] == "slow\ncallback"


def test_on_a_terminal_lines_are_readable_and_a_venue_cannot_move_the_cursor(stderr, monkeypatch):
    monkeypatch.setenv("NO_COLOR", "1")
    buffer = stderr(is_terminal=True)
    structlog.get_logger().warning("refused", cause="\x1b[2J")
    assert buffer.getvalue().split()[1:] == ["[warning", "]", "refused", r"cause='\x1b[2J'"]


def test_a_login_in_an_address_is_hidden(stderr):
    buffer = stderr(is_terminal=False)
    structlog.get_logger().warning("cannot connect", cause="ftp://ada:hun@ter2@127.0.0.1:1 isn't a valid proxy")
    assert json.loads(buffer.getvalue())["cause"] == "ftp://[hidden]@127.0.0.1:1 isn't a valid proxy"


def test_the_level_can_be_raised(stderr, monkeypatch):
    monkeypatch.setenv("TICKLAKE_LOG_LEVEL", "Warning")
    buffer = stderr(is_terminal=False)
    structlog.get_logger().info("connected")
    structlog.get_logger().warning("disconnected")
    assert json.loads(buffer.getvalue())["event"] == "disconnected"
