"""One run of a job. The settings come on standard input, and the cause of a failure goes to standard output."""

import os
import pickle
import pkgutil
import signal
import sys
import threading

import structlog

from recorder import logs
from recorder.errors import TicklakeError
from storage.store import StoreError


def main() -> None:
    logs.configure()
    settings = pickle.load(sys.stdin.buffer)
    threading.Thread(target=_end_with_the_daemon, daemon=True).start()
    to_daemon = os.dup(1)
    os.dup2(2, 1)  # whatever the job prints belongs in the log
    try:
        pkgutil.resolve_name(sys.argv[1])(settings)
    except Exception as error:
        if not isinstance(error, TicklakeError | StoreError | OSError):
            structlog.get_logger().exception("unexpected error in a job")
        os.write(to_daemon, (str(error) or type(error).__name__).encode(errors="replace")[:2000])
        sys.exit(1)


def _end_with_the_daemon() -> None:
    """Otherwise a job would outlive `kill -9`, and meet the next daemon's run of itself."""
    os.read(0, 1)
    os.killpg(os.getpid(), signal.SIGKILL)


if __name__ == "__main__":
    main()
