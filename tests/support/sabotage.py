"""Runs farflung with one fault in the writing of checkpoints: python sabotage.py FAULT serve ...

The fault strikes once a file named `armed` is beside the state folder.
"""

import errno
import os
import signal
import sys
from pathlib import Path

from farflung.cli import main
from farflung.kafka.producer import Producer

fault = sys.argv.pop(1)
armed = Path(sys.argv[sys.argv.index("--state-dir") + 1]).parent / "armed"
real_fsync, real_replace, real_write = os.fsync, os.replace, Producer.write


def die_at(step):
    if fault == step and armed.exists():
        os.kill(os.getpid(), signal.SIGKILL)


def fsync(descriptor):
    if fault == "full disk" and armed.exists():
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    die_at("before the folder is synced" if Path(f"/dev/fd/{descriptor}").is_dir() else "before the draft is synced")
    real_fsync(descriptor)


def replace(source, target):
    if str(target).endswith(".previous"):
        die_at("before the renames")
    if str(target).endswith(".checkpoint"):
        die_at("between the renames")
    real_replace(source, target)


def write(self, topic, messages):
    messages = list(messages)
    if topic.endswith(".rejects"):
        die_at("before a reject is sent")
    if topic.endswith(".state") and messages:
        last = messages[-1]
        die_at(
            "before the "
            + ("tombstones" if last.value is None else "manifest" if b"manifest" in last.key else "chunks")
        )
    real_write(self, topic, messages)


os.fsync, os.replace, Producer.write = fsync, replace, write
main()
