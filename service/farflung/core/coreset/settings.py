"""A summary's settings. With the sequence of points, they determine its state."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, is_dataclass
from typing import Any

from farflung.core.coreset.outliers import LATEST, OF_SMALL_CATEGORIES, SAMPLE_SIZE
from farflung.core.data.spelling import composed
from farflung.core.errors import InputError, one_of, real_number, whole_number
from farflung.core.objectives import SURROGATES
from farflung.core.problem import Problem

DEFAULT_CLUSTERS = 64  # a summary, and the time to search it, grow in proportion
MAX_KEPT_BY_EPSILON = 20_000  # beyond this, a search takes too long to call the result a summary
_LEAST_OUTLIERS, _MOST_OUTLIERS = 0.001, 0.25  # the sample cannot tell a smaller share, and more are no exception
_LARGEST_USUAL_SAMPLE = 2**20
_PAPER_C = 32  # the constant c of the paper's StreamCoreset
_LARGE_NET = 2**14  # a larger net would slow intake: its tree is built anew for each block that adds to it


@dataclass(frozen=True)
class CoresetSettings:
    problem: Problem
    clusters: int | None = None
    epsilon: float | None = None
    block_size: int = 2048
    growth: float = 1.02
    delegate_rule: str = "independent"
    contenders: int = 16
    outliers: float | None = None
    sample: int | None = None

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {
            "block_size": whole_number("block_size", self.block_size, 1),
            "growth": real_number("growth", self.growth, 1.001),
            "delegate_rule": one_of("delegate_rule", self.delegate_rule, ["independent", "paper"]),
            "contenders": whole_number("contenders", self.contenders, 0, 1000),
        }
        checked["sample"] = (self.sample is not None and whole_number("sample", self.sample, 0)) or None
        checked["outliers"] = share = (self.outliers is not None and real_number("outliers", self.outliers, 0)) or None
        if share and not _LEAST_OUTLIERS <= share <= _MOST_OUTLIERS:
            raise InputError(
                f"outliers is a share of the points, from {_LEAST_OUTLIERS} to {_MOST_OUTLIERS}, such as 0.02; "
                f"got {self.outliers!r}."
            )
        if self.epsilon is None:
            checked["clusters"] = whole_number(
                "clusters", DEFAULT_CLUSTERS if self.clusters is None else self.clusters, 1
            )
        elif self.clusters is not None:
            raise InputError("Give clusters, which fixes the size, or epsilon, which fixes the accuracy; not both.")
        else:
            checked["epsilon"] = real_number("epsilon", self.epsilon, 0)
            if not 0 < self.epsilon < 1:
                raise InputError(f"epsilon must lie between 0 and 1; got {self.epsilon!r}.")
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def pool_limit(self) -> int:
        """The most points in a pool: half as many again as trimming leaves, plus the incumbent."""
        return (self.contenders * 3 // 2 + 1) * self.problem.k if self.contenders else 0

    @property
    def keeps_net(self) -> bool:
        """Whether a low-dimensional stream gets a net, whose covering radii need the triangle inequality."""
        return bool(self.contenders) and self.problem.distance.negative_type

    def net_limit(self, other_delegates: int) -> int:
        """The most points in a net: the room of one pool and of all delegates, less the delegates not in it."""
        room = self._room_shared_with_net + self.net_surplus
        return max(self.pool_limit, min(room - other_delegates, max(_LARGE_NET, self.pool_limit * 3 // 2)))

    @property
    def net_surplus(self) -> int:
        """The extra room that lets a net hold at least a block's worth of points, which even a small k needs."""
        return max(0, self.block_size - self._room_shared_with_net) if self.keeps_net else 0

    @property
    def _room_shared_with_net(self) -> int:
        return (self.clusters or 0) * self.problem.matroid.delegate_limit(self.problem.k) + self.pool_limit

    @property
    def max_held(self) -> int:
        """The most points that a summary holds between blocks, under the default delegate rule."""
        per_cluster = 1 + self.problem.matroid.delegate_limit(self.problem.k)
        clustered = self.clusters * per_cluster if self.clusters else 2 * MAX_KEPT_BY_EPSILON
        of_outliers = 3 * SAMPLE_SIZE + LATEST + OF_SMALL_CATEGORIES if self.outliers else 0  # it doubles; and its core
        of_pools = len(SURROGATES) * self.pool_limit + self.net_surplus
        return clustered + of_pools + self.block_size + of_outliers + (self.sample or 0)

    def separation(self, scale: float) -> float:
        """Centers lie more than this apart. `scale` is the paper's R: a radius, or with epsilon, a diameter."""
        return scale if self.epsilon is None else self.epsilon * scale / (_PAPER_C * self.problem.k)

    def reach(self, scale: float) -> float:
        """A point farther than this from every center becomes one."""
        return self.separation(scale) * (min(self.growth, 2) if self.epsilon is None else 2)

    def describe(self) -> dict[str, Any]:
        """The settings as JSON values. Of a user's function only its kind is told."""
        problem, matroid = self.problem, self.problem.matroid
        assert is_dataclass(matroid)
        quotas = {field.name: getattr(matroid, field.name) for field in fields(matroid)}
        return {
            "k": problem.k,
            "metric": problem.distance.name,
            "matroid": {"kind": matroid.name} | {name: value for name, value in quotas.items() if not callable(value)},
        } | {field.name: getattr(self, field.name) for field in fields(self) if field.name != "problem"}


def usual_sample(k: int) -> int:
    """Each further pick needs points of its own to tell where it is best."""
    return min(4000 + 40 * k, _LARGEST_USUAL_SAMPLE)


def first_difference(ours: Mapping[str, Any], theirs: Mapping[str, Any]) -> str | None:
    """The first setting in which theirs differ, in words."""
    differing = (name for name in {**ours, **theirs} if _in_one_form(ours.get(name)) != _in_one_form(theirs.get(name)))
    return next((f"{name} = {theirs.get(name)}, not {ours.get(name)}" for name in differing), None)


def _in_one_form(setting: Any) -> Any:
    """Earlier releases stored the names of caps as they were typed."""
    return (
        {composed(name): _in_one_form(one) for name, one in setting.items()} if isinstance(setting, dict) else setting
    )
