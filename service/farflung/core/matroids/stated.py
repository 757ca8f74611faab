"""Quotas that are stated as caps and minimums. Which matroid those make may depend on the data."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

from farflung.core.matroids.base import Matroid, Uniform
from farflung.core.matroids.caps import Partition, Transversal
from farflung.core.matroids.laminar import Laminar
from farflung.core.matroids.quotas import Quotas


@dataclass(frozen=True)
class StatedQuotas:
    kind: str | None = None
    """The name of a matroid, if the user chose one."""
    cap: int | None = None
    caps: Mapping[str, int] | None = None
    at_least: Mapping[str, int] | None = None
    is_proportional: bool = False

    def with_shares(self, counts: Counter[str], k: int, *, has_lists: bool) -> Self:
        """Each category gets its share of k, rounded up or down."""
        least, most = proportional_bounds(counts, k)
        if has_lists or self.kind == "transversal":  # a point stands for several, so no minimum can be stated
            return replace(self, caps=most)
        if self.kind not in (None, "quotas"):
            return replace(self, caps=largest_remainders(counts, k))
        given = dict(self.at_least or {})
        least |= {name: max(number, least.get(name, 0)) for name, number in given.items()}
        return replace(self, caps=most, at_least=least if sum(least.values()) <= k else given)

    def matroid(self, *, has_lists: bool) -> Matroid:
        has_caps = self.cap is not None or self.caps is not None
        implied = (
            "quotas" if self.at_least else "uniform" if not has_caps else "transversal" if has_lists else "partition"
        )
        with_wildcard = ({} if self.cap is None else {"*": self.cap}) | dict(self.caps or {})
        match self.kind or implied:
            case "partition":
                return Partition(self.cap, self.caps)
            case "transversal":
                return Transversal(1 if self.cap is None and self.kind else self.cap, self.caps)
            case "laminar":
                return Laminar(with_wildcard)
            case "quotas":
                return Quotas(self.at_least, with_wildcard)
        return Uniform()


def proportional_bounds(counts: Counter[str], k: int, rows: int = 0) -> tuple[dict[str, int], dict[str, int]]:
    """Each category's share of k, rounded down where that leaves any, and rounded up."""
    total = rows or counts.total()
    shares = {name: divmod(min(k, total) * count, total) for name, count in counts.items() if count}
    most = {name: whole + bool(remainder) for name, (whole, remainder) in shares.items()}
    return {name: whole for name, (whole, _) in shares.items() if whole}, most


def largest_remainders(counts: Counter[str], k: int) -> dict[str, int]:
    """Caps that add up to k, each a share rounded up or down (Hamilton's method)."""
    least, most = proportional_bounds(counts, k)
    by_remainder = sorted(most, key=lambda name: -(min(k, counts.total()) * counts[name] % counts.total()))
    raised = set(by_remainder[: k - sum(least.values())])
    return {name: most[name] if name in raised else least.get(name, 0) for name in most}
