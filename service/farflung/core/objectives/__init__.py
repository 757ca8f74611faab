"""Objectives, by the name that users give as `objective`. Only this package knows one from another."""

from farflung.core.objectives.bipartition import Bipartition
from farflung.core.objectives.cycle import Cycle
from farflung.core.objectives.dispersion import Dispersion
from farflung.core.objectives.energy import Energy
from farflung.core.objectives.location.center import Center
from farflung.core.objectives.location.medoids import Medoids
from farflung.core.objectives.min import MIN
from farflung.core.objectives.min.greedy import ByGaps
from farflung.core.objectives.star import Star
from farflung.core.objectives.sum import SUM
from farflung.core.objectives.tree import Tree
from farflung.core.search.apportioning import seeded_fully
from farflung.core.search.diversity import Surrogate
from farflung.core.search.objective import Objective
from farflung.core.search.task import Search, Task

OBJECTIVES: dict[str, Objective] = {
    one.name: Dispersion(one) for one in (SUM, Star(), Tree(), Cycle(), Bipartition(), MIN)
} | {one.name: one for one in (Medoids(), Center(), Energy())}
SURROGATES: tuple[Surrogate, ...] = (SUM, MIN)
"""A summary keeps contenders for each of these. Their order is part of the stored format."""


def seed(task: Task, objective: Objective) -> Search:
    """A thinning is after the most points that keep their distance, whichever objective will score them."""
    return ByGaps(task) if task.thins else seeded_fully(task, objective.seed)
