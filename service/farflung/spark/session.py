"""A Spark session for a command: quiet, on loopback if it is local, and failing in one line."""

import os
import shutil
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from py4j.protocol import Py4JJavaError  # type: ignore[import-untyped]
from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

from farflung.broker.java import major_version

_LOG_SETTINGS = Path(__file__).with_name("log4j2.properties")


class SparkError(OSError):
    """Spark could not start, or gave up on a job."""


@contextmanager
def session(master: str | None, settings: Mapping[str, str] | None = None) -> Iterator[SparkSession]:
    """Under spark-submit, Java runs already and its settings stand. Otherwise the master defaults to local[*].

    A master that starts with sc://, or else SPARK_REMOTE, names a server of Spark Connect.
    """
    builder = SparkSession.Builder().appName("farflung")
    master = master or os.environ.get("SPARK_REMOTE")
    is_remote = bool(master and master.startswith("sc://"))
    if not is_remote and "PYSPARK_GATEWAY_PORT" not in os.environ:
        _check_java()
        master = master or "local[*]"
        builder.config("spark.driver.defaultJavaOptions", f"-Dlog4j2.configurationFile={_LOG_SETTINGS.as_uri()}")
        builder.config("spark.ui.showConsoleProgress", sys.stderr.isatty())
        if master.startswith("local"):
            os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
            os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
            builder.config("spark.ui.enabled", False)
    if master:
        (builder.remote if is_remote else builder.master)(master)
    try:
        spark = builder.config(map=dict(settings or {})).getOrCreate()
        try:  # in PySpark 4.0, a session of Spark Connect is no context manager
            yield spark
        finally:
            spark.stop()
    except Py4JJavaError as error:
        raise SparkError(f"Spark failed: {_first_line(error.java_exception.getMessage())}") from error
    except PySparkException as error:
        raise SparkError(f"Spark failed: {_cause(str(error))}") from error


def _check_java() -> None:
    home = os.environ.get("JAVA_HOME")  # where Spark looks, in its order
    java = Path(home, "bin", "java") if home else shutil.which("java")
    if not java or major_version(Path(java)) < 17:
        raise SparkError("Spark needs Java 17 or later. Install it, and put it on the PATH or set JAVA_HOME.")


def _first_line(message: str | None) -> str:
    return (message or "").strip().partition("\n")[0]


def _cause(message: str) -> str:
    """An executor's Python traceback ends with its cause."""
    if "No module named 'farflung'" in message:
        return "the executors do not have farflung. Install it there, or ship it: see docs/guides/spark.md."
    return message.strip().rpartition("\n")[2] if "Traceback" in message else _first_line(message)
