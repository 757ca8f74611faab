"""Quotas by column, as stated in Python or with `--quota`. Shares become numbers once the rows are counted."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

from farflung.core.errors import InputError
from farflung.core.matroids.caps import Partition
from farflung.core.matroids.intersection import ANY, NO_CAP, Intersection
from farflung.core.matroids.quotas import Quotas
from farflung.core.matroids.stated import proportional_bounds

_RULE = re.compile(r"\s*(?:(?P<value>.*\S)\s*=)?\s*(?:(?P<least>\d*)\.\.)?(?P<most>\d*)\s*")


@dataclass(frozen=True)
class ColumnQuotas:
    columns: tuple[str, ...]
    at_least: Mapping[str, int] = field(default_factory=dict)
    """As for `Intersection`, but "column=*" stands for every label that the rows have."""
    at_most: Mapping[str, int] = field(default_factory=dict)
    proportional: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if wrong := [name for name in self.columns if "=" in name or self.columns.count(name) > 1]:
            raise InputError(f'The quotas name "{wrong[0]}" twice, or with "=" in it. Give each column once.')

    @classmethod
    def of(cls, quotas: Any) -> Self:
        if not isinstance(quotas, Mapping) or not quotas:
            raise InputError(
                f"quotas must map columns to quotas, such as {{'sex': ff.Partition(cap=2)}}; got {quotas!r}."
            )
        least, most = dict[str, int](), dict[str, int]()
        for column, quota in quotas.items():
            if isinstance(quota, Partition):
                quota = Quotas(None, ({} if quota.cap is None else {ANY: quota.cap}) | dict(quota.caps or {}))
            if isinstance(quota, Quotas) and isinstance(quota.at_most, Mapping):
                least |= {f"{column}={value}": count for value, count in (quota.at_least or {}).items()}
                most |= {f"{column}={value}": count for value, count in quota.at_most.items()}
            elif quota != "proportional":
                raise InputError(f'The quota on "{column}" is {quota!r}. Give a Partition, Quotas or "proportional".')
        shared = (str(column) for column, quota in quotas.items() if isinstance(quota, str))
        return cls(tuple(map(str, quotas)), least, most, tuple(shared))

    @classmethod
    def typed(cls, flags: Iterable[str]) -> Self:
        """From flags such as outlet:2, sex:proportional or age:3..8,80+=2.."""
        columns, least, most, shared = [], dict[str, int](), dict[str, int](), []
        for flag in flags:
            column, _, rules = (part.strip() for part in flag.partition(":"))
            columns.append(column)
            for rule in rules.split(","):
                if rule.strip() == "proportional":
                    shared.append(column)
                elif column and (found := _RULE.fullmatch(rule)) and (found["least"] or found["most"]):
                    label = f"{column}={found['value'] or ANY}"
                    least |= {label: int(found["least"])} if found["least"] else {}
                    most |= {label: int(found["most"]) if found["most"] else NO_CAP}
                else:
                    raise InputError(
                        f"--quota {flag} is not a column and its limits. Write outlet:2 for at most two of each, "
                        "age:80+=2..5 for two to five of one value, or sex:proportional."
                    )
        return cls(tuple(columns), least, most, tuple(shared))

    @property
    def needs_counts(self) -> bool:
        return bool(self.proportional) or any(label.endswith(f"={ANY}") for label in self.at_least)

    def with_counts(self, counts: Counter[str], rows: int, k: int) -> Self:
        """A label's share is that of the rows that have it. Limits that are stated for one label hold in its place."""
        least, most = dict[str, int](), dict[str, int]()
        for column in self.columns:
            own = Counter({label: count for label, count in counts.items() if label.partition("=")[0] == column})
            if column in self.proportional:
                floors, ceilings = proportional_bounds(own, k, rows)
                least, most = least | floors, most | ceilings
            if each := self.at_least.get(f"{column}={ANY}"):
                least |= {label: each for label in own if own[label] and label != f"{column}="}
        named = {label: count for label, count in self.at_least.items() if not label.endswith(f"={ANY}")}
        least = {label: count for label, count in least.items() if label not in self.at_most}
        return replace(self, at_least=least | named, at_most=most | dict(self.at_most), proportional=())

    def matroid(self) -> Intersection:
        least = {label: count for label, count in self.at_least.items() if not label.endswith(f"={ANY}")}
        return Intersection(self.columns, least, self.at_most)
