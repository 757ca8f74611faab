"""Which of a file's columns hold the id, the vector and the categories."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path

from farflung.core.errors import InputError
from farflung.messages.fields import Fields

_USUAL_VECTORS = (["vector"], ["embedding"], ["lat", "lon"], ["lat", "lng"], ["latitude", "longitude"])


@dataclass(frozen=True)
class Layout:
    id: str | None
    vector: Sequence[str]
    category: str | None

    @classmethod
    def find(cls, path: Path, names: Collection[str], fields: Fields) -> "Layout":
        """The columns that the user named, else those with the usual names, in any case."""
        spelled = {name.casefold(): name for name in names}

        def named(flag: str, wanted: str) -> str:
            if found := (wanted if wanted in names else spelled.get(wanted.casefold())):
                return found
            hint = "".join(f' Did you mean "{close}"?' for close in get_close_matches(wanted, list(names), 1))
            raise InputError(f'{path} has no column "{wanted}" for {flag}.{hint} It has {_listed(names)}.')

        usual = ([spelled[name] for name in choice] for choice in _USUAL_VECTORS if spelled.keys() >= set(choice))
        vector = [named("--vector", name) for name in fields.vector_fields] or next(usual, [])
        if not vector:
            raise InputError(f"{path}: name the vector's column, or columns, with --vector. It has {_listed(names)}.")
        category = spelled.get("categories") or spelled.get("category")
        return cls(
            named("--id", fields.id) if fields.id else spelled.get("id"),
            vector,
            named("--category", fields.category) if fields.category else category,
        )

    def others(self, names: Collection[str]) -> list[str]:
        return [name for name in names if name not in (self.id, self.category, *self.vector)]


def _listed(names: Collection[str]) -> str:
    return ", ".join([*list(names)[:20], *["..."] * (len(names) > 20)])
