"""Any matroid, given by a function that tells the independent sets."""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from farflung.core.data.arrays import Ints, Mask, Vectors, unpacked
from farflung.core.data.categories import Categories
from farflung.core.data.points import Id, Points
from farflung.core.errors import InputError
from farflung.core.matroids.base import Matroid
from farflung.core.matroids.independent_set import ORACLE, IndependentSet

_Question = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)


class Members(list[Id]):
    """What an oracle is asked about: a list of ids that also knows their categories and vectors."""

    def __init__(self, points: Points, rows: Ints) -> None:
        super().__init__(points.ids[rows].tolist())
        self._points, self._rows = points, rows

    @property
    def categories(self) -> list[list[str]]:
        return [self._points.categories.of(row) for row in self._rows.tolist()]

    @property
    def vectors(self) -> Vectors:
        return unpacked(self._points.vectors[self._rows])


@dataclass(frozen=True)
class Oracle(Matroid):
    """A set is feasible if `is_independent(members)` says so. Every part of a feasible set must be feasible too.

    Args:
        is_independent: a function of a list of ids, which also has the attributes `categories` and `vectors`.

    >>> not_both = ff.Oracle(lambda members: not {0, 2} <= set(members))
    >>> ff.select([[0], [1], [9]], k=2, matroid=not_both).ids
    [1, 2]
    """

    is_independent: Callable[[Members], bool]

    name = "oracle"
    is_certain = False

    def __post_init__(self) -> None:
        if not callable(self.is_independent):
            raise InputError(f"An oracle needs a function of a list of ids; got {self.is_independent!r}.")

    def empty_set(self, points: Points, k: int) -> IndependentSet:
        return IndependentSet.empty(ORACLE, Categories.none(len(points)), [], k)

    def relevant_columns(self, points: Points) -> Points:
        return points

    @contextmanager
    def independent_set(self, points: Points, k: int) -> Iterator[IndependentSet]:
        chosen = self.empty_set(points, k)
        members = chosen.points["member"]
        failures: list[BaseException] = []

        def answer(count: int) -> bool:
            # An exception cannot cross a kernel. So store it, and refuse every set until the kernel has ended.
            try:
                return not failures and bool(self.is_independent(Members(points, members[:count].copy())))
            except BaseException as failure:
                failures.append(failure)
                return False

        question = _Question(answer)
        chosen.state["oracle"] = ctypes.cast(question, ctypes.c_void_p).value
        yield chosen
        if failures:
            if not isinstance(cause := failures[0], Exception):  # such as Ctrl-C
                raise cause
            raise InputError(f"The oracle raised {cause!r}. It must return True or False for any set.") from cause

    def shortfall(self, answer: Points, k: int) -> str:
        return "the oracle accepts no other point beside them. If its sets form no matroid, a larger set may exist"

    def paper_extras(self, points: Points, order: Ints, clusters: Ints, k: int) -> Mask:
        return np.ones(len(order), bool)
