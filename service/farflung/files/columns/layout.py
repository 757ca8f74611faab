"""Which of a file's columns hold the id, the vector, the categories, the score, the weight and the group."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from fnmatch import fnmatchcase
from typing import Any

import pyarrow as pa

from farflung.core.errors import InputError
from farflung.files.chunk import Chunk
from farflung.files.columns.bits import are_bit_strings, holds_bits
from farflung.files.columns.guess import labels_rows, left_out, names_an_id, sample
from farflung.files.columns.mixed import unmeasured
from farflung.files.columns.numbers import is_boolean, is_number
from farflung.files.columns.places import is_place
from farflung.files.columns.vectors import is_vector
from farflung.files.options import ReadingOptions
from farflung.messages.axes import are_degrees, axis_of, is_longitude_first
from farflung.messages.conditions import Condition

# The names that columns usually have.
IDS = ("id",)
ROW_NAMES = ("id", "ids", "keys")  # among arrays or lists that stand side by side
CATEGORIES = ("categories", "category")
SCORES = ("score",)
VECTORS = ("vector", "embedding", "vectors", "embeddings")
BITS = ("bits", "fingerprint", "fingerprints", "fp", "hash")
LATITUDES = ("lat", "latitude")
LONGITUDES = ("lon", "lng", "long", "longitude")

FOR_MIXED = "For a table with categories, dates or gaps, pass --metric gower."

_X, _Y = (re.compile(rf"(.*[\W_])?{axis}([\W_]?coord\w*)?", re.IGNORECASE) for axis in "xy")
_MIN_BITS_UNASKED = 16  # a shorter text of 0 and 1 may be a number, unless the metric takes bits


def folded(name: str) -> str:
    """The form in which names are compared."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def listed(text: str | None) -> list[str]:
    return [name.strip() for name in (text or "").split(",") if name.strip()]


def expected_names(options: ReadingOptions) -> set[str]:
    """The names that mark a row as the header."""
    named = [
        *options.vector_fields,
        *listed(options.text or options.smiles),
        *filter(None, [options.id, options.category, options.score, options.weight]),
        *options.group_fields,
        *options.quota_fields,
        *(Condition.parse(typed).column for typed in options.where),
    ]
    return {*map(folded, named), *IDS, *CATEGORIES, *VECTORS, *LATITUDES, *LONGITUDES}


class MissingColumnError(InputError):
    pass


@dataclass(frozen=True)
class Layout:
    id: str | None
    category: str | None
    score: str | None
    text: Sequence[str]
    vector: Sequence[str] = ()
    is_spread: bool = False
    """Each of the vector's columns holds one number."""
    is_mixed: bool = False
    """The vector's columns hold numbers, dates and categories, for Gower's distance."""
    has_bits: bool = False
    has_places: bool = False
    """The vector's one column holds geometries."""
    is_reversed: bool = False
    """The vector's one column holds lists of a longitude and a latitude."""
    weight: str | None = None
    quotas: Mapping[str, str] = field(default_factory=dict)
    """For each name that has a quota, its column."""
    groups: Mapping[str, str] = field(default_factory=dict)
    """For each field of a group, as the user named and ordered them, its column."""
    conditions: Sequence[tuple[Condition, str]] = ()
    """Each with its column, which may also have any other role."""

    @classmethod
    def find(cls, place: str, first: Chunk, options: ReadingOptions, note: Callable[[str], None]) -> "Layout":
        """The columns that the user named, else the obvious ones."""
        columns = _Columns(place, first, options, note)
        if len(sources := [f"--{name}" for name in ("text", "smiles", "vector") if getattr(options, name)]) > 1:
            raise InputError(
                f"{sources[0]} makes the vectors, so {sources[1]} has no meaning with it. Leave out one of them."
            )
        if options.embeddings and not (options.text or options.smiles):
            raise InputError(
                "--embeddings keeps the vectors of --text or --smiles. Give one of those, or leave it out."
            )
        if len(options.id_fields) > 1 and options.id not in first.columns:
            raise InputError(
                "--id takes several fields only in serve, where they spell a key. Join them in one column."
            )
        if options.metric == "precomputed" and (options.where or options.group_by):
            raise InputError(
                "A precomputed matrix has a column for each of its rows, so --where and --group-by cannot take a part "
                "of it. Cut the matrix first, or bar rows with --exclude."
            )
        if options.quota and options.category:
            raise InputError("--quota names its own columns, so --category has no meaning with it. Leave it out.")
        if options.group_by is not None and not options.group_fields:
            raise InputError("--group-by names no column. Give one, or several: region,language.")
        is_mixed = options.metric == "gower"
        if is_mixed and (options.text or options.smiles or options.bits or options.standardize):
            raise InputError("gower scales the columns itself, and takes no --text, --smiles, --bits or --standardize.")
        if not is_mixed and (options.ranges or options.column_weights):
            raise InputError("--ranges and --column-weights are for gower. Leave them out, or pass --metric gower.")
        score = columns.one("--score", options.score, () if is_mixed else SCORES)
        has_no_id = options.id == "none" and "none" not in first.columns
        layout = cls(
            None if has_no_id else columns.one("--id", options.id, IDS) or first.roles.id,
            columns.one("--category", options.category, () if options.quota else CATEGORIES),
            score if score and (options.score or columns.mostly(is_number, score)) else None,
            columns.several("--smiles" if options.smiles else "--text", options.text or options.smiles, first.columns),
            weight=columns.one("--weight", options.weight, ()),
            quotas={name: columns.named("--quota", name) for name in options.quota_fields},
            groups={name: columns.named("--group-by", name) for name in listed(options.group_by)},
            conditions=[(one, columns.named("--where", one.column)) for one in map(Condition.parse, options.where)],
        )
        if layout.text:
            return layout
        unused = [name for name in first.columns if name not in layout.used]
        named = columns.several("--vector", options.vector, [one for one in unused if not labels_rows(first, one)])
        if is_mixed:
            others = unused + [layout.category] * bool(layout.category and not options.category)
            measured = (
                named or list(first.roles.vector) or columns.comparable([one for one in first.columns if one in others])
            )
            return replace(layout, vector=measured, is_mixed=True)
        vector = named or list(first.roles.vector) or columns.obvious_vector(unused)
        if layout.score and not (options.score or named or layout.score in vector) and columns.is_by_elimination:
            note(f'"{layout.score}" is taken for the score, and left out of the vector. To measure it, pass --vector.')
        layout = replace(
            layout, vector=vector, score=None if not options.score and layout.score in vector else layout.score
        )
        if len(vector) > 1:
            return replace(layout, is_spread=True, has_bits=options.bits)._with_axes(options, note, named=bool(named))
        if options.bits or columns.has_bits(vector[0]):
            return replace(layout, has_bits=True)
        if (system := first.roles.geometries.get(vector[0].partition(".")[0])) and options.metric in (
            "haversine",
            None,
        ):
            raise InputError(
                f"{place} is not in degrees, but in {system}. Export it in EPSG:4326, or pass --metric euclidean."
            )
        if vector[0] in first.roles.geometries or columns.mostly(is_place, vector[0]):
            return replace(layout, has_places=True)
        if columns.mostly(lambda cell: is_number(cell) or is_boolean(cell), vector[0]):
            return replace(layout, is_spread=True)
        parent, dot, last = vector[0].rpartition(".")
        is_geojson = last == "coordinates" and "Point" in first.values(f"{parent}{dot}type", 1)
        if options.metric in ("haversine", None) and (is_geojson or is_longitude_first(vector)):
            note(f'"{vector[0]}" is read as longitude, latitude.')
            return replace(layout, is_reversed=True)
        return layout

    @classmethod
    def of_numbers(cls, names: Sequence[str], options: ReadingOptions, note: Callable[[str], None]) -> "Layout":
        """For a frame whose every column is a coordinate."""
        for name in filter(names_an_id, names):
            note(f'Warning: "{name}" is measured as a coordinate. If it is none, pass --id {name}, or --vector.')
        degrees = [name for name in names if axis_of(name)]
        if len(names) > 2 and are_degrees(degrees) and not options.metric:
            note(f"Warning: all the columns are measured. For places on the globe, pass --vector {','.join(degrees)}.")
        return cls(None, None, None, (), names, is_spread=True)._with_axes(options, note, named=False)

    def _with_axes(self, options: ReadingOptions, note: Callable[[str], None], *, named: bool) -> "Layout":
        """Haversine takes the latitude first. `publish` does not know the metric, and assumes it for such names."""
        if len(self.vector) != 2 or options.metric not in ("haversine", None):
            return self
        first, second = self.vector
        are_x_and_y = options.metric and (_X.fullmatch(first) and _Y.fullmatch(second))
        if is_longitude_first(self.vector) and (options.metric or all(map(axis_of, self.vector))):
            remedy = "" if options.metric else " To keep their order, pass --metric euclidean."
            note(f'The latitude comes first, so the vector is "{second}", "{first}".{remedy}')
        elif are_x_and_y and not named:
            note(f'"{second}" is read as the latitude, as maps have it. If not, pass --vector {first},{second}.')
        else:
            if options.metric and not any(map(axis_of, self.vector)) and (are_x_and_y or not named):
                note(f'"{first}" is read as the latitude. If it is the longitude, pass --vector {second},{first}.')
            return self
        return replace(self, vector=[second, first])

    @property
    def used(self) -> list[str]:
        return [
            *filter(None, [self.id, self.category, self.score, self.weight]),
            *self.vector,
            *self.text,
            *self.quotas.values(),
            *self.groups.values(),
        ]

    @property
    def needed(self) -> list[str]:
        """The columns that tell which rows are points, and make those."""
        return list(dict.fromkeys([*self.used, *(name for _, name in self.conditions)]))

    @property
    def is_geographic(self) -> bool:
        return self.has_places or self.is_reversed or (are_degrees(self.vector) and not self.is_mixed)

    def others(self, names: Collection[str]) -> list[str]:
        """The columns of the payload. Texts and mixed columns are among them, as their vectors do not show them."""
        used = set(self.used) - set(self.vector if self.is_mixed else ())
        return [*self.text, *(name for name in names if name not in used)]

    def __str__(self) -> str:
        roles = {
            "id": [self.id],
            "vector": self.vector,
            "text": self.text,
            "category": [self.category, *self.quotas.values()],
        }
        roles |= {"score": [self.score], "weight": [self.weight], "group": list(self.groups.values())}
        return "; ".join(
            f"{role} = {_in_short(list(filter(None, names)), 6)}" for role, names in roles.items() if any(names)
        )


class _Columns:
    def __init__(self, place: str, first: Chunk, options: ReadingOptions, note: Callable[[str], None]) -> None:
        self._place, self._first, self._options, self._note = place, first, options, note
        self.is_by_elimination = False
        """Whether the vector is all the columns that were left over."""
        self._names = [*first.columns, *(path for name in first.columns for path in self._nested(name))]
        self._spelled = {folded(name): name for name in reversed(self._names)}
        if "Feature" in first.values("type", 1):  # GeoJSON keeps all its fields in properties
            self._spelled = {folded(name).removeprefix("properties."): name for name in self._names} | self._spelled

    def one(self, flag: str, wanted: str | None, usual_names: Sequence[str]) -> str | None:
        if wanted:
            return self.named(flag, wanted)
        found = (self._spelled[name] for name in usual_names if name in self._spelled)
        return next((name for name in found if name not in self._first.roles.vector), None)

    def several(self, flag: str, wanted: str | None, for_patterns: Collection[str]) -> list[str]:
        if wanted and folded(wanted) in self._spelled:  # a name may itself hold a comma or a star
            return [self.named(flag, wanted)]
        found = []
        for entry in listed(wanted):
            is_pattern = folded(entry) not in self._spelled and bool(set(entry) & set("*?["))
            matches = [name for name in for_patterns if is_pattern and fnmatchcase(folded(name), folded(entry))]
            found += matches or [self.named(flag, entry)]
        return list(dict.fromkeys(found))

    def obvious_vector(self, unused: Sequence[str]) -> list[str]:
        """By its name; else the only column of vectors; else every column of coordinates."""
        bits, metric = self._options.bits, self._options.metric
        if name := self.one("--vector", None, (*VECTORS, *BITS * bits)):
            return [name]
        if (name := self.one("--vector", None, ["geometry"])) and "Feature" in self._first.values("type", 1):
            return [name]
        geometry = [name for name in self._first.roles.geometries if name in unused][:1]
        degrees = [self.one("--vector", None, names) for names in (LATITUDES, LONGITUDES)]
        if not all(degrees) and metric in ("haversine", None):
            degrees = [self._only(axis) for axis in ("latitude", "longitude")]
            degrees = degrees if metric or are_degrees(list(filter(None, degrees))) else [None]
        if all(degrees) and metric != "precomputed":
            return list(filter(None, degrees))
        free = [name for name in unused if not labels_rows(self._first, name)]
        if geometry and (metric == "haversine" or not any(self.mostly(is_vector, name) for name in free)):
            return geometry
        lists = [name for name in free if self.mostly(is_vector, name) or self.has_bits(name)]
        places = [name for name in free if self.mostly(is_place, name)]
        if len(lists := places if metric == "haversine" and places else lists) == 1:
            return lists
        reasons = left_out(self._first, unused, by_values=metric != "precomputed")
        if not lists and (measured := [name for name in unused if name not in reasons]):
            self._say_left_out(reasons)
            self.is_by_elimination = True
            return measured
        if not lists and len(places) == 1:
            return places
        raise InputError(
            f"{self._place}: name the vector's column, or columns, with --vector, or one of text with --text. "
            f"It has {_in_short(self._names, 20)}. {FOR_MIXED}"
        )

    def comparable(self, names: Sequence[str]) -> list[str]:
        self._say_left_out(reasons := unmeasured(self._first, names))
        if measured := [name for name in names if name not in reasons]:
            return measured
        raise InputError(f"{self._place} has only ids, lists and free text. Name the columns to compare with --vector.")

    def mostly(self, test: Callable[[Any], bool], name: str) -> bool:
        """Most is enough, so that a bad cell is reported as such and does not change what its column is taken for."""
        cells = sample(self._first, name)
        return bool(cells) and 2 * sum(map(test, cells)) >= len(cells)

    def has_bits(self, name: str) -> bool:
        """Whether each cell spells a vector of them."""
        takes_bits = self._options.metric in ("jaccard", "hamming")
        if self._options.bits or (takes_bits and not self._options.dtype and not self.mostly(is_number, name)):
            return self.mostly(holds_bits, name)
        return are_bit_strings(sample(self._first, name), 2 if takes_bits else _MIN_BITS_UNASKED)

    def _only(self, axis: str) -> str | None:
        found = [name for name in self._names if axis_of(name) == axis and self.mostly(is_number, name)]
        return found[0] if len(found) == 1 else None

    def _say_left_out(self, reasons: dict[str, str]) -> None:
        groups = (
            f"{_in_short([name for name in reasons if reasons[name] == reason], 6)} ({reason})"
            for reason in dict.fromkeys(reasons.values())
        )
        hint = f" {FOR_MIXED}" * bool({"not numbers", "true or false"} & set(reasons.values()))
        if reasons:
            self._note(f"Left out of the vector: {'; '.join(groups)}. To choose its columns, pass --vector.{hint}")

    def named(self, flag: str, wanted: str) -> str:
        spellings = (folded(wanted), folded(wanted).removeprefix("# "))  # a header may have been read as a comment
        if found := (wanted if wanted in self._names else next(filter(None, map(self._spelled.get, spellings)), None)):
            return found
        close = get_close_matches(folded(wanted), self._spelled, 1)
        hint = "".join(f' Did you mean "{self._spelled[name]}"?' for name in close)
        raise MissingColumnError(
            f'{self._place} has no column "{wanted}" for {flag}.{hint} It has {_in_short(self._names, 20)}.'
        )

    def _nested(self, name: str) -> Iterator[str]:
        column = self._first.column(name)
        cells = self._first.values(name, 4) if isinstance(column, list | pa.StructArray) else []
        for inner in dict.fromkeys(key for cell in cells if isinstance(cell, dict) for key in cell):
            yield f"{name}.{inner}"
            yield from self._nested(f"{name}.{inner}")


def _in_short(names: Sequence[Any], most: int) -> str:
    if len(names) <= most:
        return ", ".join(names)
    return f"{', '.join(names[: most - 2])}, ..., {names[-1]} ({len(names):,} columns)"
