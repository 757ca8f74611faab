"""Outside programs that some tests need."""

import os
import shutil
import signal
import subprocess
from contextlib import contextmanager

import pytest

from farflung.broker.java import cached_jars, fetch_with_maven


def missing(reason):
    """The test skips; in CI it fails."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def needs(*names):
    """The path of the first of these programs that is installed."""
    if not (found := next(filter(None, map(shutil.which, names)), None)):
        missing(f"{names[0]} is not installed")
    return found


def jars(artifacts):
    """The folder of these Maven artifacts and all that they need. They are fetched once."""

    def fetch(folder):
        needs("mvn")
        if failure := fetch_with_maven(artifacts, folder):
            missing(f"{artifacts[0][1]} cannot be fetched: {failure}")

    return cached_jars("-".join(artifacts[0][1:]), fetch)


@contextmanager
def running(command, log, stop=signal.SIGKILL, **options):
    with log.open("w") as file, subprocess.Popen(command, stdout=file, stderr=file, **options) as process:
        try:
            yield process
        finally:
            process.send_signal(stop)
