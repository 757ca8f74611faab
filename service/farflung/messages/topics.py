"""The names of a service's topics and consumer groups."""

from dataclasses import dataclass

TOPIC_PATTERN = r"^[A-Za-z0-9._-]{1,249}$"
SOLUTION_KEY = b"default"


@dataclass(frozen=True)
class Topics:
    points: str
    control: str
    replies: str
    rejects: str
    state: str
    solutions: str
    points_group: str
    control_group: str

    @property
    def all(self) -> list[str]:
        return [self.points, self.control, self.replies, self.rejects, self.state, self.solutions]

    def points_group_of(self, edition: str) -> str:
        """Instances share partitions only with those that have the same settings."""
        return f"{self.points_group}.{edition}" if edition else self.points_group

    @classmethod
    def of(cls, name: str, points: str | None = None) -> "Topics":
        return cls(
            points=points or f"{name}.points",
            control=f"{name}.control",
            replies=f"{name}.replies",
            rejects=f"{name}.rejects",
            state=f"{name}.state",
            solutions=f"{name}.solutions",
            points_group=name,
            control_group=f"{name}.control",
        )
