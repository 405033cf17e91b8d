"""Logs go to standard error: readable on a terminal, one JSON object per line otherwise."""

import logging
import os
import re
import sys

import structlog

LEVEL_VARIABLE = "TICKLAKE_LOG_LEVEL"

_LEVELS = {"warning": logging.WARNING, "error": logging.ERROR}
_LOGIN = re.compile(r"(?<=://)[^\s/\"]+@")


def configure() -> None:
    is_terminal = sys.stderr.isatty()
    level = _LEVELS.get(os.environ.get(LEVEL_VARIABLE, "").strip().lower(), logging.INFO)
    readable = structlog.dev.ConsoleRenderer(
        colors=not os.environ.get("NO_COLOR"), exception_formatter=structlog.dev.plain_traceback, repr_native_str=True
    )
    common: list[structlog.typing.Processor] = [
        structlog.processors.add_log_level,
        structlog.processors.TimeStamper("%H:%M:%S" if is_terminal else "iso", utc=True),
        structlog.processors.format_exc_info,  # never with local variables, which may hold a credential
        readable if is_terminal else structlog.processors.JSONRenderer(default=str),
        lambda logger, method, line: _LOGIN.sub("[hidden]@", str(line)),  # libraries quote a proxy's address whole
    ]
    structlog.configure(
        processors=common,
        wrapper_class=structlog.make_filtering_bound_logger(level),
        logger_factory=lambda *_: _Stderr(),
    )
    libraries = logging.StreamHandler()
    libraries.setFormatter(
        structlog.stdlib.ProcessorFormatter(
            processors=[structlog.stdlib.ProcessorFormatter.remove_processors_meta, *common]
        )
    )
    logging.basicConfig(handlers=[libraries], level=max(level, logging.WARNING), force=True)
    logging.captureWarnings(True)


class _Stderr:
    def info(self, line: str) -> None:
        try:
            sys.stderr.write(line + "\n")
            sys.stderr.flush()
        except OSError:
            pass  # a full disk or a closed pipe under the log must not stop the recording

    warning = error = critical = info
