"""Parsed messages, checked and gathered column by column, so that no Python runs for each point."""

import struct
from base64 import b64decode
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import reduce
from itertools import chain, starmap
from operator import attrgetter, iadd
from typing import Any, Self

import numpy as np
import pybase64
import scipy

from farflung.core.data.arrays import Floats, Vectors
from farflung.core.data.bits import Bits, from_base64
from farflung.core.data.coercion import as_categories, as_vectors
from farflung.core.data.group_keys import as_groups
from farflung.core.data.points import Points, id_column, objects
from farflung.core.errors import BadPointError, InputError
from farflung.messages.models import NOT_BASE64, BitVector, SparseVector, payload_text
from farflung.messages.points.codec import ParsedPoint, UnusableError
from farflung.messages.points.rules import PointRules


@dataclass(frozen=True)
class Columns:
    form: type
    """The form in which all the vectors came: list, str (base64), SparseVector or BitVector."""
    places: list[int]
    """Where the messages stand in their poll."""
    vectors: list[Any]
    """Dense ones as bytes."""
    ids: list[Any]
    categories: list[Any]
    payloads: list[str | None]
    scores: list[Any]
    groups: list[str]
    weights: list[float]

    @classmethod
    def of(
        cls,
        places: Sequence[int],
        parsed: list[ParsedPoint],
        vectors: list[Any],
        ids: list[Any],
        rules: PointRules,
        longest_message: int,
    ) -> Self:
        """Raises if any of the points is unusable."""
        payloads, scores = (list(map(attrgetter(part), parsed)) for part in ("payload", "score"))
        packed, categories = _packed(vectors, rules), _categories(parsed)
        if not _is_empty(payloads):
            payloads = list(map(payload_text, payloads))
        if not rules.surely_fit(longest_message, ids, categories, payloads):
            for point in zip(ids, categories, payloads, vectors, strict=True):
                rules.check_size(*point)
        return cls(
            list if type(vectors[0]) is bytes else type(vectors[0]),
            list(places),
            packed,
            ids,
            categories,
            payloads,
            scores,
            _groups(parsed, rules) if rules.group_fields else [],
            _weights(parsed, rules.weight_field) if rules.weight_field else [],
        )

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        lists: list[Any] = [reduce(iadd, map(attrgetter(one.name), parts), []) for one in fields(cls)[1:]]
        return cls(parts[0].form, *lists)

    def points(self, rules: PointRules) -> Points:
        payloads = None if _is_empty(self.payloads) else objects(self.payloads)
        columns = self._matrix(rules), id_column(self.ids), as_categories(self.categories), payloads, self._scores()
        weights = np.array(self.weights, np.float64) if self.weights else None
        return Points(*columns, groups=objects(self.groups) if self.groups else None, weights=weights)

    def _matrix(self, rules: PointRules) -> Vectors:
        if self.form is BitVector:
            return Bits(self.vectors, rules.dim)
        if self.form is not SparseVector:
            return np.frombuffer(bytearray().join(self.vectors), "<f4" if self.form is str else "d").reshape(
                -1, rules.dim
            )
        values = np.fromiter(chain.from_iterable(vector.values for vector in self.vectors), np.float64)
        indices = np.fromiter(chain.from_iterable(vector.indices for vector in self.vectors), np.int64)
        starts = np.cumsum([0, *(len(vector.indices) for vector in self.vectors)])
        return as_vectors(scipy.sparse.csr_array((values, indices, starts), shape=(len(self.vectors), rules.dim)))

    def _scores(self) -> Floats | None:
        if _is_empty(self.scores):
            return None
        scores = np.array([score if type(score) is float else np.nan for score in self.scores])
        return None if np.isnan(scores).all() else scores


def _weights(parsed: list[ParsedPoint], field: str) -> list[float]:
    weights = list(map(attrgetter("weight"), parsed))
    if not all(weight is not None and weight == weight for weight in weights):
        raise UnusableError(f'"{field}" is missing, and --weight needs it. Give a number from 0 up.')
    return weights


def _is_empty(column: list[Any]) -> bool:
    return column[0] is None and column.count(None) == len(column)


def _packed(vectors: list[Any], rules: PointRules) -> list[Any]:
    if type(vectors[0]) is bytes:  # a list of the right length, which the parser has packed
        rules.check_dense({rules.dim})
        return vectors
    if type(vectors[0]) is list:
        rules.check_dense(set(map(len, vectors)))
        return list(starmap(struct.Struct(f"{rules.dim}d").pack, vectors))
    if type(vectors[0]) is str:
        try:
            packed = list(map(_base64_bytes, vectors))
        except ValueError:
            raise UnusableError(f'"vector": {NOT_BASE64}.') from None
        lengths = set(map(len, packed))
        if any(length % 4 for length in lengths):
            raise UnusableError(f'"vector": {NOT_BASE64}.')
        rules.check_dense({length // 4 for length in lengths})
        return packed
    if type(vectors[0]) is BitVector:
        rules.check_dense({rules.dim})
        try:
            return [from_base64(vector.bits, rules.dim) for vector in vectors]
        except InputError as error:
            raise UnusableError(str(error)) from None
    if fault := next(filter(None, (vector.fault(rules.dim) for vector in vectors)), None):
        raise UnusableError(fault)
    return vectors


def _base64_bytes(text: str) -> bytes:
    try:
        return pybase64.b64decode(text, validate=True)
    except ValueError:  # Python's own decoder is many times slower, but may forgive surplus padding
        return b64decode(text, validate=True)


def _categories(parsed: list[ParsedPoint]) -> list[Any]:
    one, several = list(map(attrgetter("category"), parsed)), list(map(attrgetter("categories"), parsed))
    if _is_empty(several):
        return one
    if _is_empty(one):
        return several
    if any(None not in pair for pair in zip(one, several, strict=True)):
        raise UnusableError('the message has both "category" and "categories". Give one of them.')
    return [short if full is None else full for short, full in zip(one, several, strict=True)]


def _groups(parsed: list[ParsedPoint], rules: PointRules) -> list[str]:
    columns = {name: list(map(attrgetter(f"group_{n}"), parsed)) for n, name in enumerate(rules.group_fields)}
    try:
        return list(as_groups(columns))
    except BadPointError as error:
        raise UnusableError(error.reason) from None
