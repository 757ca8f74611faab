import json
from functools import partial

import pandas  # noqa: F401 (before the commands spare Arrow its import)
import pytest

from farflung.cli import make_app
from farflung.cli.terminal import exit_status
from farflung.core.data.points import Points
from farflung.files.options import ReadingOptions
from farflung.files.source import PointFile


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def said():
    return []


@pytest.fixture
def read(tmp_path, said):
    """All the points of a file, which is first written if its content is given."""

    def read(name, content=None, **options):
        path = tmp_path / name
        if content is not None:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return Points.concat(PointFile(path, ReadingOptions(**options), said.append).batches(payloads=True))

    return read


class Outcome:
    def __init__(self, status, printed):
        self.status, self.out, self.err = status, printed.out, printed.err

    @property
    def reply(self):
        assert self.status == 0, self.err
        return json.loads(self.out)

    @property
    def ids(self):
        return sorted(point["id"] for point in self.reply["points"])


@pytest.fixture
def command(capsys):
    """`farflung NAME`, in this process."""

    def command(name, line, *more):
        status = exit_status(lambda: make_app()([name, *line.split(), *map(str, more)], standalone_mode=False))
        return Outcome(status, capsys.readouterr())

    return command


@pytest.fixture
def select(command):
    return partial(command, "select")
