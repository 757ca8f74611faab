"""Parquet, as a file or a folder, and Arrow."""

import json
import re
from bisect import bisect_left
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq

from farflung.core.errors import InputError
from farflung.files.chunk import BYTES, ROWS, Chunk, Roles, Wanted
from farflung.files.columns.places import projection_of
from farflung.files.formats.origin import Origin
from farflung.files.formats.several import in_natural_order

_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_LOGS = {"Delta Lake": "_delta_log", "Hudi": ".hoodie", "Iceberg": "metadata/*.metadata.json*"}
_FEW_ROWS, _MAX_ROWS = 256, 4 * ROWS  # a sample that tells the rows' size; and a chunk of the narrowest rows


def read_arrow(origin: Origin, wanted: Wanted) -> Iterator[Chunk]:
    """Either of Arrow's two framings; Feather is the one for files."""
    with _damage_as_input_error(origin.name, "Arrow"), pa.OSFile(str(origin.plain_path)) as file:
        if origin.start.startswith(b"ARROW1"):
            stored = pa.ipc.open_file(file)
            count = stored.num_record_batches
            batches = ((stored.get_batch(at), at / count, (at + 1) / count) for at in range(count))
        else:
            size = file.size()
            batches = (
                (batch, (file.tell() - batch.get_total_buffer_size()) / size, file.tell() / size)
                for batch in pa.ipc.open_stream(file)
            )
        position = 0
        for batch, began, ended in batches:
            batch.validate()
            for start in range(0, len(batch), ROWS):
                run = batch.slice(start, ROWS)
                progress = began + (ended - began) * (start + len(run)) / len(batch)
                numbered = range(position + 1, position + 1 + len(run))
                yield Chunk(_columns(origin, run), position, numbered, progress, roles=_roles(batch.schema))
                position += len(run)


def read_parquet(origin: Origin, wanted: Wanted) -> Iterator[Chunk]:
    is_folder = origin.path.is_dir()
    paths, position = _parts_of(origin) if is_folder else [origin.plain_path], 0
    for done, path in enumerate(paths):
        part = path.relative_to(origin.path) if is_folder else Path()
        with (
            _damage_as_input_error(str(path) if is_folder else origin.name, "Parquet"),
            pq.ParquetFile(path, pre_buffer=False, buffer_size=2**20) as file,
        ):
            for chunk in _read_groups(origin, file, position, wanted):
                keys = {name: pa.repeat(value, len(chunk)) for name, value in _hive_keys(part).items()}
                progress = (done + chunk.progress) / len(paths)
                yield replace(chunk, columns={**chunk.columns, **keys}, progress=progress, part=str(path) * is_folder)
            position += file.metadata.num_rows


def _read_groups(origin: Origin, file: Any, position: int, wanted: Wanted) -> Iterator[Chunk]:
    """Only the wanted columns are decoded, and of each row group only as far as its last wanted row."""
    names, roles = file.schema_arrow.names, _roles(file.schema_arrow)
    if wanted.columns is not None:
        names = [name for name in names if any(f"{one}.".startswith(f"{name}.") for one in wanted.columns)]
    start = 0
    for group in range(file.num_row_groups):
        row, stop = start, start + file.metadata.row_group(group).num_rows
        start = stop
        if wanted.positions is not None:
            before = bisect_left(wanted.positions, position + stop)
            stop = wanted.positions[before - 1] - position + 1 if before else 0
        if row >= stop:
            continue
        size = _rows_at_once(file, group, names) if stop - row > _FEW_ROWS else stop - row
        batches = file.iter_batches(size, [group], names, use_threads=False)
        while row < stop:
            batch = next(batches, None)
            if batch is None:
                raise pa.ArrowInvalid("it holds fewer rows than it says")
            numbered = range(row + 1, row + 1 + len(batch))
            progress = numbered.stop / (1 + file.metadata.num_rows)
            yield Chunk(_columns(origin, batch), position + row, numbered, progress, roles=roles)
            row += len(batch)


def _rows_at_once(file: Any, group: int, names: list[str]) -> int:
    """How many rows make a chunk. A few are decoded, since their stored size says little of their size in memory."""
    some = next(file.iter_batches(_FEW_ROWS, [group], names, use_threads=False), None)
    return min(_MAX_ROWS, 1 + BYTES * _FEW_ROWS // (1 + (some.get_total_buffer_size() if some else 0)))


def _columns(origin: Origin, batch: Any) -> dict[str, Any]:
    batch.validate(full=True)
    names = batch.schema.names
    if len(set(names)) < len(names):
        raise InputError(f'{origin.name}: two columns are named "{max(names, key=names.count)}". Rename one.')
    return dict(zip(names, batch.columns, strict=True))


def _roles(schema: Any) -> Roles:
    """pandas notes which columns were its frame's index, and GeoParquet which hold geometries."""
    index, geometries = [], {}
    with suppress(ValueError, TypeError, LookupError):
        index = [name for name in schema.pandas_metadata["index_columns"] if isinstance(name, str)]
    with suppress(ValueError, TypeError, LookupError, AttributeError):
        geo = json.loads(schema.metadata[b"geo"])
        names = [geo["primary_column"], *geo["columns"]]
        geometries = {name: projection_of(geo["columns"][name].get("crs")) for name in names}
    return Roles(index=index, geometries=geometries)


def _parts_of(origin: Origin) -> list[Path]:
    """As Spark and Hive do, pass over the names that start with a dot or an underscore."""
    check_is_no_table(str(origin.path.resolve()), lambda folder, pattern: any(Path(folder).glob(pattern)))
    paths = [
        path
        for path in origin.path.rglob("*")
        if path.is_file()
        and not any(re.fullmatch(r"[._][^=]*", step) for step in path.relative_to(origin.path).parts)
        and (path.suffix.lower() in (".parquet", ".pq") or _starts_as_parquet(path))
    ]
    if not paths:
        raise InputError(f"{origin.name} is a folder with no Parquet files. Name one file.")
    return in_natural_order(paths)


def check_is_no_table(folder: str, has: Callable[[str, str], bool]) -> None:
    """Only its log tells which rows of a table's files are live. `has` tells whether a pattern matches in a folder."""
    root = re.sub(r"(/[^/]*=[^/]*)*/?$", "", folder, count=1)  # above the partitions
    for kind, pattern in _LOGS.items():
        if has(root, pattern) or (kind == "Iceberg" and has(root.removesuffix("/data"), pattern)):
            raise InputError(
                f"{folder} belongs to a table of {kind}, so its files may hold deleted rows. Read it with that "
                "format's own library, and pass the frame to ff.select or save it as plain Parquet."
            )


def _starts_as_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


def _hive_keys(part: Path) -> dict[str, Any]:
    """The columns that the folders country=FR/ stand for. They stay text."""
    pairs = (map(unquote, step.split("=", 1)) for step in part.parent.parts if "=" in step)
    return {name: pa.scalar(None if value == _HIVE_NULL else value, pa.string()) for name, value in pairs}


@contextmanager
def _damage_as_input_error(name: str, kind: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, UnicodeError) as error:
        if isinstance(error, OSError) and error.errno:
            raise
        raise InputError(f"{name} is not a sound {kind} file ({str(error).strip()}). Write it again.") from error
