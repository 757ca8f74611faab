"""Where a point's parts are found, in a file's columns or a message's fields."""

from typing import TYPE_CHECKING, Self

from pydantic import BaseModel, Field

from farflung.messages.axes import are_degrees, is_longitude_first

if TYPE_CHECKING:
    from farflung.messages.scales import Scale


class Fields(BaseModel):
    id: str | None = Field(None, description="The field that holds a point's id, if not id.")
    vector: str | None = Field(None, description="The field that holds the vector, or one for each number: lat,lon.")
    category: str | None = Field(None, description="The field that holds categories, if not categories or category.")
    score: str | None = Field(None, description="The field that holds a point's score, if not score.")
    weight: str | None = Field(None, description="The field that holds a point's weight, for medoids and energy.")
    quota: list[str] = Field([], description="A field whose values count against quotas. Repeat for more.")
    ranges: str | None = Field(
        None, description="For gower, what columns span or hold: 'age=0..100,size=S<M<L,zip=category'. Else as found."
    )
    column_weights: str | None = Field(None, description="For gower, how much columns count, if not 1: age=2,sex=0.5.")
    group_by: str | None = Field(None, description="The fields whose values make a point's group: region,language.")

    @property
    def group_fields(self) -> tuple[str, ...]:
        """In alphabetical order, as a group's key has them."""
        return tuple(sorted({name.strip() for name in (self.group_by or "").split(",")} - {""}))

    @property
    def quota_fields(self) -> list[str]:
        """Without the limits that follow each in --quota."""
        return [one.partition(":")[0].strip() for one in self.quota]

    @property
    def vector_fields(self) -> list[str]:
        return [name.strip() for name in self.vector.split(",")] if self.vector else []

    @property
    def id_fields(self) -> list[str]:
        return [name.strip() for name in self.id.split(",")] if self.id else []

    @property
    def is_spread(self) -> bool:
        """Each number of the vector has a field of its own."""
        return len(self.vector_fields) > 1 and not self.ranges

    @property
    def is_geographic(self) -> bool:
        return are_degrees(self.vector_fields) or self._is_one_field_with_longitude_first

    @property
    def _is_one_field_with_longitude_first(self) -> bool:
        """GeoJSON's geometries have that order, under whatever name a message holds them."""
        names = self.vector_fields
        return len(names) == 1 and (is_longitude_first(names) or names[0].rpartition(".")[2] == "coordinates")

    def scales(self) -> "list[Scale]":
        """For gower in messages, where a field that has no range is a category."""
        from farflung.messages.scales import Scale, stated_scales, weighted

        stated = stated_scales(self.ranges, self.vector_fields)
        return weighted([stated.get(name, Scale(name, "category")) for name in self.vector_fields], self.column_weights)

    def with_latitude_first(self) -> Self:
        """For haversine, which takes that order."""
        if not (is_longitude_first(names := self.vector_fields) or self._is_one_field_with_longitude_first):
            return self
        names = names if self.is_spread else [f"{names[0]}.0", f"{names[0]}.1"]
        return self.model_copy(update={"vector": ",".join(reversed(names))})

    @property
    def names(self) -> list[str]:
        """All that the user named."""
        return [
            *self.vector_fields,
            *self.id_fields,
            *self.group_fields,
            *self.quota_fields,
            *filter(None, [self.id, self.category, self.score, self.weight]),
        ]


def steps(path: str) -> list[str | int]:
    """The way into a message that a dotted path such as place.coordinates.0 describes."""
    first, *rest = path.split(".")
    return [first, *(int(step) if step.isdecimal() else step for step in rest)]
