"""Starts Spark for `--engine spark`, and puts its failures in a sentence."""

import os
import re
import shutil
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from recorder.errors import TicklakeError, UsageError

try:
    import pyspark
    from py4j.protocol import Py4JError
    from pyspark.errors import PySparkException
    from pyspark.logger import PySparkLogger
    from pyspark.sql import SparkSession
except ImportError:
    raise TicklakeError(
        "--engine spark needs the `spark` extra. In the source folder: pip install -c constraints.txt -e '.[spark]'"
    ) from None

EXECUTOR_WAIT = 120
"""Seconds. Spark itself would wait for ever."""

_MASTER = re.compile(r"local(\[(\*|[1-9]\d*)(, ?\d+)?\])?|local-cluster\[[\d, ]+\]|yarn|(spark|k8s)://\S+")
_SETTINGS = {
    "spark.app.name": "ticklake",
    "spark.log.level": "OFF",  # it would log a failure with its whole stack, and we report it anyway
    "spark.speculation": "false",  # two attempts at one day would share a folder
    "spark.sql.session.timeZone": "UTC",
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
}


@contextmanager
def started(master: str | None) -> Iterator[SparkSession]:
    master = master or "local[*]"
    if not _MASTER.fullmatch(master):
        raise UsageError(f"--master: {master!r} is not a Spark master. Write one like local[4] or spark://host:7077.")
    java_home = os.environ.get("JAVA_HOME")
    if not shutil.which(Path(java_home, "bin", "java") if java_home else "java"):
        raise TicklakeError("Spark needs Java 17 or later, and none was found. Install it, or set JAVA_HOME.")
    warnings.filterwarnings("ignore", "PySpark does not yet fully support pandas")  # which we do not use
    PySparkLogger.getLogger("SQLQueryContextLogger").disabled = True  # it repeats a query's error, with a stack
    os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    os.environ.setdefault("SPARK_HOME", str(Path(pyspark.__file__).parent))
    if master.startswith("local"):
        os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
    with tempfile.TemporaryDirectory(prefix="ticklake-") as warehouse:
        settings = _SETTINGS | {"spark.master": master, "spark.sql.warehouse.dir": warehouse}
        try:
            session = SparkSession.builder.config(map={**settings}).getOrCreate()
        except (Py4JError, PySparkException) as error:
            cause = _cause(error).partition("\n")[0]
            if "stopped SparkContext" in cause:  # how Spark gives up on a master
                cause = "the master did not answer."
            raise TicklakeError(f"Spark did not start on {master}: {cause} Check --master and Java.") from None
        try:
            _await_executor(session, master)
            yield session
        except (Py4JError, PySparkException) as error:
            raise TicklakeError(_cause(error)) from None
        finally:
            with suppress(Py4JError, OSError):  # Ctrl-C reaches Java too
                session.stop()


def _await_executor(session: SparkSession, master: str) -> None:
    context, deadline = session.sparkContext, time.monotonic() + EXECUTOR_WAIT
    if master.partition("[")[0] == "local" or context.getConf().get("spark.dynamicAllocation.enabled") == "true":
        return
    scheduler = context._jsc.sc()
    while scheduler.isStopped() or len(scheduler.statusTracker().getExecutorInfos()) < 2:  # the driver is one
        if scheduler.isStopped() or time.monotonic() > deadline:
            raise TicklakeError(
                f"{master} gave no executor. Check that it is up, that a worker has cores and memory free, "
                "and that the workers can connect back to this machine."
            )
        time.sleep(0.2)


def _cause(error: Exception) -> str:
    """Without Java's stack or the query plan."""
    text = str(getattr(error, "java_exception", None) or error)
    text = re.split(r"\n\s+at |\nJVM stacktrace|;\n['+A-Z]", text)[0].strip()
    if "FAILED_READ_FILE" in text:
        text += "\nEvery executor must see the store at the same path. If they do, the file has changed: try again."
    return text
