"""Diversity functions, by the name that users give as `objective`."""

from farflung.core.objectives.base import Objective, Surrogate
from farflung.core.objectives.bipartition import Bipartition
from farflung.core.objectives.cycle import Cycle
from farflung.core.objectives.min import MIN
from farflung.core.objectives.star import Star
from farflung.core.objectives.sum import SUM
from farflung.core.objectives.tree import Tree

__all__ = ["OBJECTIVES", "SURROGATES", "Objective", "Surrogate"]

OBJECTIVES: dict[str, Objective] = {
    objective.name: objective for objective in (SUM, Star(), Tree(), Cycle(), Bipartition(), MIN)
}
SURROGATES: tuple[Surrogate, ...] = (SUM, MIN)
