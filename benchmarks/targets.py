"""Figures that guard against a loss of speed, each with the limit that it should keep. A run ends with their table."""

from dataclasses import dataclass

from benchmarks.report import table


@dataclass(frozen=True)
class Figure:
    what: str
    against: str
    measured: float
    target: float
    is_floor: bool

    @property
    def is_met(self):
        return self.measured >= self.target if self.is_floor else self.measured <= self.target


figures = []


def at_least(what, against, measured, target):
    figures.append(Figure(what, against, measured, target, is_floor=True))


def at_most(what, against, measured, target):
    figures.append(Figure(what, against, measured, target, is_floor=False))


def print_table():
    row = table("What", "Against, or in", "Measured", "Target", "Met")
    for one in figures:
        target = f"{'at least' if one.is_floor else 'at most'} {float(f'{one.target:.3g}'):,g}"
        row(one.what, one.against, f"{float(f'{one.measured:.3g}'):,g}", target, "yes" if one.is_met else "no")
