"""Which points a partition with groups has room for."""

from dataclasses import dataclass
from functools import cached_property

from farflung.core.coreset.base import Coreset
from farflung.core.coreset.runs import size_in_bytes
from farflung.core.coreset.window import live_groups
from farflung.core.data.points import Points

_SHOWN_CHARACTERS = 200  # of a group's key, in a reason


@dataclass(frozen=True)
class GroupLimits:
    groups: int
    megabytes: int


class Admission:
    """For one poll. Room that the poll's own deletes make is used from the next poll on."""

    def __init__(self, limits: GroupLimits, coreset: Coreset, now: float) -> None:
        self._limits, self._coreset, self._parts = limits, coreset, live_groups(coreset, now)
        self._room = limits.megabytes * 2**20 - sum(part.nbytes for part in self._parts)

    def admits_all(self, points: Points) -> bool:
        """If so, their room is taken."""
        new, size = set(points.group_keys()) - self._known, _size(points)
        if has_room := size <= self._room and len(self._known) + len(new) <= self._limits.groups:
            self._known |= new
            self._room -= size
        return has_room

    def refusals(self, points: Points) -> dict[int, str]:
        """By row, the reason for each point that must be rejected."""
        if self.admits_all(points):
            return {}
        keys, size = points.group_keys(), _size(points)
        refusals, held = {}, self._coreset.holding(points.keys())
        large = self._parts[-1].large if self._parts else {}  # of a window, in the pane that points now go to
        for row, (point, key) in enumerate(zip(points.keys(), keys, strict=True)):
            # A large group's room is set aside already, and an update takes the place of what it replaces.
            takes_room = not (key in self._known and (point in held or key in large))
            if key not in self._known and len(self._known) >= self._limits.groups:
                refusals[row] = (
                    f"the group {key[:_SHOWN_CHARACTERS]} is new, and the partition has {len(self._known):,} groups "
                    "already. Raise --max-groups, or delete the points of others."
                )
            elif takes_room and self._room < size / len(points):
                refusals[row] = (
                    f"the partition's groups fill its {self._limits.megabytes:,} MiB, so {key[:_SHOWN_CHARACTERS]} "
                    "cannot grow. Raise --summary-mb, or delete points."
                )
            else:
                self._known.add(key)
                self._room -= size // len(points) if takes_room else 0
        return refusals

    @cached_property
    def _known(self) -> set[str]:
        return set[str]().union(*(part.occupied for part in self._parts))


def _size(points: Points) -> int:
    return size_in_bytes(points) + sum(map(len, points.group_keys()))
