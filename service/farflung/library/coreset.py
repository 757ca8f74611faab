"""What `StreamCoreset` and `WindowedCoreset` have in common."""

from abc import ABC, abstractmethod
from typing import Any, Generic, Self, TypeVar

from farflung.core.coercion import as_ids
from farflung.core.coreset import encoding
from farflung.core.coreset.summary import Summary
from farflung.core.coreset.window import Window
from farflung.core.distances import Metric
from farflung.core.errors import InputError
from farflung.core.matroids import Matroid

State = TypeVar("State", Summary, Window)


class Coreset(ABC, Generic[State]):
    _state: State

    def remove(self, ids: Any) -> None:
        """Delete points: they are in no later answer, and nothing of them is kept. Unknown ids are passed over.

        Points that were dropped in their favour cannot come back, so many deletions wear a summary out.
        """
        self._state = self._state.changed([as_ids(ids)])

    def merge(self, other: Self) -> None:
        """Take in another with equal settings, of a stream with other ids. The result is no larger than one."""
        if not isinstance(other, Coreset) or type(other._state) is not type(self._state):
            raise InputError(f"Only another {type(self).__name__} can be merged; got {type(other).__name__}.")
        self._state = self._state.merged(other._state)

    def to_bytes(self) -> bytes:
        return encoding.to_bytes(self._state)

    @classmethod
    def from_bytes(cls, data: bytes, *, metric: Metric | None = None, matroid: Matroid | None = None) -> Self:
        """Functions are never stored: pass a metric function or an `Oracle` again, if the summary had one."""
        coreset = cls.__new__(cls)
        coreset._state = cls._decode(data, metric, matroid)
        return coreset

    @property
    def k(self) -> int:
        return self._state.plan.problem.k

    @property
    def seen(self) -> int:
        """How many points were ever added."""
        return self._state.seen

    @property
    def wear(self) -> float:
        """From 0 to 1: the share of its delegates, contenders and net that deletes and updates have taken away."""
        return self._state.wear

    def __len__(self) -> int:
        """How many live points are kept: delegates, contenders, the net and the unfinished block."""
        return sum(len(evidence.points) for evidence in self._state.evidences())

    @staticmethod
    @abstractmethod
    def _decode(data: bytes, metric: Metric | None, matroid: Matroid | None) -> State: ...
