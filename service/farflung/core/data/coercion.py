"""From the arrays and lists that users pass to the columns of `Points`. What they passed is never changed."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any, cast

import numpy as np
import scipy
from numpy.typing import NDArray

from farflung.core.data.arrays import Floats, Ints, Vectors, is_scipy
from farflung.core.data.bits import Bits, is_binary, is_rdkit
from farflung.core.data.categories import Categories, category_name
from farflung.core.data.columns import as_coded, as_lists, as_matrix, is_arrow, is_table, unwrapped
from farflung.core.data.points import id_column, objects
from farflung.core.data.spelling import composed
from farflung.core.errors import BadPointError, InputError

MAX_SPARSE_DIMENSIONS = 2**28  # room for hashed features, within SciPy's 32-bit indices

_PLAIN_NAMES = {str, int, type(None)}
_SHORT_LIST = 32  # in lists up to this long, comparing neighbours finds repeats sooner than sorting


def as_vectors(given: Any, *, pack: bool = False) -> Vectors:
    """With `pack`, a dense matrix of 0 and 1 becomes `Bits`."""
    if isinstance(given, Bits) or is_rdkit(given):
        return given if isinstance(given, Bits) else Bits.of_rdkit(list(given))
    if is_scipy(given):
        matrix = scipy.sparse.csr_array(given)
    else:
        matrix = _as_array(given)
        if matrix.shape == (0,):
            return np.empty((0, 0))
    if matrix.ndim != 2 or (matrix.shape[0] and not 0 < matrix.shape[1] <= MAX_SPARSE_DIMENSIONS):
        raise InputError(f"vectors must have one row of numbers for each point; got the shape {matrix.shape}.")
    if matrix.dtype.kind not in "biuf":
        raise InputError(f"vectors must hold real numbers; got {matrix.dtype}.")
    if pack and not is_scipy(matrix) and is_binary(matrix):
        return Bits.of_nonzero(matrix)
    # float32 where that holds every value of the type.
    matrix = matrix.astype(np.float32 if np.can_cast(matrix.dtype, np.float32) else np.float64, copy=False)
    if is_scipy(matrix) and not (matrix.has_canonical_format and matrix.data.all()):
        matrix = matrix.copy()
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
    return cast(Vectors, matrix)


def as_categories(given: Any) -> Categories:
    """From one entry a point: a name, a collection of names, or None. Names are compared as text."""
    column = unwrapped(given)
    if lists := as_lists(column):
        return _grouped(as_categories(lists[0]), lists[1])
    if coded := as_coded(column):
        return decoded_categories(*coded)
    entries = _python_values(column)
    if entries and type(entries[0]) is str:
        with suppress(TypeError):  # only text equals text, so the types of the distinct entries tell those of all
            distinct, codes = _coded(entries)
            if set(map(type, distinct)) <= {str, type(None)}:
                return decoded_categories(distinct, codes)
    kinds = set(map(type, entries))
    if kinds <= _PLAIN_NAMES:
        return decoded_categories(*_coded(entries))
    if kinds <= {list, tuple} and set(map(type, items := list(itertools.chain.from_iterable(entries)))) <= _PLAIN_NAMES:
        return _grouped(decoded_categories(*_coded(items)), np.fromiter(map(len, entries), np.int64, len(entries)))
    return Categories.from_lists(list(map(_names, entries)))


def _coded(entries: Sequence[Any]) -> tuple[list[Any], Ints]:
    code_of: defaultdict[Any, int] = defaultdict(itertools.count().__next__)
    codes = np.fromiter(map(code_of.__getitem__, entries), np.int64, len(entries))
    return list(code_of), codes


def decoded_categories(distinct: Sequence[Any], codes: Ints) -> Categories:
    """Point i has the entry `distinct[codes[i]]`."""
    table = Categories.from_lists(list(map(_names, distinct)))
    if len(distinct) <= len(codes) and (table.counts == 1).all():
        return Categories.of_single(table.names, table.codes[codes])
    return table.take(codes)


def _grouped(items: Categories, lengths: Ints) -> Categories:
    """Categories for points that each own the next `lengths[i]` items, without repeats within a point."""
    owners, codes = np.arange(len(lengths)).repeat(lengths), items.codes
    if len(codes) < len(owners):
        owners = owners[items.counts > 0]
    pairs, longest = owners * len(items.names) + codes, lengths.max(initial=0)
    if longest <= _SHORT_LIST:
        is_first = np.ones(len(pairs), bool)
        for step in range(1, longest):
            is_first[step:] &= pairs[step:] != pairs[:-step]
        firsts = np.flatnonzero(is_first)
    else:
        firsts = np.sort(np.unique(pairs, return_index=True)[1])
    if len(firsts) < lengths.sum():
        codes, lengths = codes[firsts], np.bincount(owners[firsts], minlength=len(lengths))
    return Categories.from_counts(items.names, codes, lengths)


def _names(entry: Any) -> list[str]:
    if type(entry) in (str, int):
        return [] if entry == "" else [composed(str(entry))]
    if isinstance(entry, str | bytes) or not isinstance(entry, Iterable):
        entry = [entry]
    names = dict.fromkeys(category_name(name) for name in entry if not _is_pandas_gap(name))
    names.pop("", None)
    return sorted(names) if isinstance(entry, set | frozenset) else list(names)


def _is_pandas_gap(value: Any) -> bool:
    return type(value).__name__ in ("NAType", "NaTType")


def _python_values(column: Any) -> list[Any]:
    values = column.to_pylist() if is_arrow(column) else column.tolist() if hasattr(column, "tolist") else column
    return values if isinstance(values, list) else list(values)


def as_numbers(name: str, given: Any) -> Floats:
    """A gap becomes NaN, and a date becomes seconds since 1970. One without a zone is taken to be in UTC."""
    column = np.asarray(_python_values(given) if np.ma.is_masked(given) else unwrapped(given))
    if column.dtype.kind == "M":
        return np.asarray((column - np.datetime64(0, "s")) / np.timedelta64(1, "s"))
    if column.dtype == object and column.ndim == 1:
        column = objects(list(map(_number_of, column)))
    with suppress(ValueError, TypeError, OverflowError):
        if column.ndim == 1 and column.dtype.kind in "biufO":
            return column.astype(np.float64, copy=False)
    raise InputError(f"{name} must hold one number for each point; got {column.dtype} of shape {column.shape}.")


def _number_of(cell: Any) -> Any:
    if _is_pandas_gap(cell):
        return None
    if not hasattr(cell, "isoformat"):
        return cell
    is_zoned = getattr(cell, "tzinfo", None) is not None
    return cell.timestamp() if is_zoned else (np.datetime64(cell) - np.datetime64(0, "s")) / np.timedelta64(1, "s")


def _as_array(given: Any) -> NDArray[Any]:
    given = unwrapped(given)
    if (matrix := as_matrix(given)) is not None:
        given = matrix
    if isinstance(given, np.ma.MaskedArray) and given.dtype.kind in "biuf":
        given = np.ma.filled(given.astype(np.float64), np.nan)
    try:
        array = np.asarray(given)
        return _from_objects(array) if array.dtype == object else array
    except ValueError as error:
        lengths = [0 if vector is None else np.size(vector) for vector in _python_values(given)]
        for row, length in enumerate(lengths):
            if length != lengths[0]:
                raise BadPointError(row, f"the vector has {length} numbers, but the first has {lengths[0]}.") from error
        raise InputError(f"vectors must have one row of numbers for each point: {error}") from error


def _from_objects(cells: NDArray[Any]) -> NDArray[Any]:
    """A missing number becomes NaN, so that the error can name its row."""
    array = np.array(cells.tolist())
    if array.dtype == object and not any(isinstance(cell, str | bytes) for cell in array.flat):
        with suppress(TypeError, OverflowError):
            numbers = [np.nan if cell is None or _is_pandas_gap(cell) else float(cell) for cell in array.flat]
            return np.reshape(numbers, array.shape)
    return array


def one_each(name: str, given: Any, count: int) -> Any:
    if isinstance(given, str | bytes | set | dict) or not isinstance(given, Iterable):
        raise InputError(f"{name} must be a sequence with one entry for each vector; got {type(given).__name__}.")
    column: Any = given if isinstance(given, list) or hasattr(given, "__array__") else list(given)
    if is_table(column):
        if (column := np.asarray(column)).shape[1:] != (1,):
            raise InputError(f"{name} takes one column, but got a table of several. Choose one, or join them in one.")
        column = column[:, 0]
    if len(column) != count:
        raise InputError(f"There are {count:,} vectors but {len(column):,} {name}. Give one for each.")
    return column


def as_ids(given: Any) -> NDArray[Any]:
    if isinstance(given, str | bytes) or not isinstance(given, Iterable):
        raise InputError(f"ids must be a collection of ids, such as [{given!r}].")
    if is_table(given):
        raise InputError("ids must be one column of ids, but got a whole table.")
    column = unwrapped(given)
    if hasattr(column, "__array__") and not np.ma.is_masked(column) and not (is_arrow(column) and column.null_count):
        array = np.asarray(column)
        if array.ndim == 1 and array.dtype.kind in "iu" and array.max(initial=0) <= np.iinfo(np.int64).max:
            return array.astype(np.int64, copy=False)
        if array.ndim == 1 and array.dtype.kind in "OU":
            return id_column(array.tolist())
    return id_column(_python_values(column))
