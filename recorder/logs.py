"""Logs go to standard error: readable on a terminal, one JSON object per line otherwise."""

import logging
import sys

import structlog


def configure() -> None:
    is_terminal = sys.stderr.isatty()
    common: list[structlog.typing.Processor] = [
        structlog.processors.add_log_level,
        structlog.processors.TimeStamper("%H:%M:%S" if is_terminal else "iso", utc=True),
        structlog.processors.format_exc_info,  # never with local variables, which may hold a credential
        structlog.dev.ConsoleRenderer(exception_formatter=structlog.dev.plain_traceback, repr_native_str=True)
        if is_terminal
        else structlog.processors.JSONRenderer(default=str),
    ]
    structlog.configure(
        processors=common,
        wrapper_class=structlog.make_filtering_bound_logger(logging.INFO),
        logger_factory=lambda *_: _Stderr(),
    )
    libraries = logging.StreamHandler()
    libraries.setFormatter(
        structlog.stdlib.ProcessorFormatter(
            processors=[structlog.stdlib.ProcessorFormatter.remove_processors_meta, *common]
        )
    )
    logging.basicConfig(handlers=[libraries], level=logging.WARNING, force=True)


class _Stderr:
    def info(self, line: str) -> None:
        try:
            sys.stderr.write(line + "\n")
            sys.stderr.flush()
        except OSError:
            pass  # a full disk or a closed pipe under the log must not stop the recording

    warning = error = critical = info
