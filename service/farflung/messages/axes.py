"""Which of two coordinates is the latitude, as far as their names tell."""

import re
from collections.abc import Sequence
from typing import Literal

_GEOJSON = r"(.*\.)?(geometry|geom|the_geom|geojson)\.coordinates"
_WORDS: dict[Literal["latitude", "longitude"], re.Pattern[str]] = {
    "latitude": re.compile(r"latitud|breite|\b(intpt|geo|gps|dec)?lati?(dd|deg)?\b"),
    "longitude": re.compile(r"longitud|l(ä|ae)nge|\b(intpt|geo|gps|dec)?(lon|long|longi|lng)(dd|deg)?\b"),
}


def _words(name: str) -> str:
    """So that decimalLatitude, stop_lat and @lat each have the word on its own."""
    return re.sub(r"[\W\d_]+|(?<=[a-z])(?=[A-Z])", " ", name).lower()


def axis_of(name: str) -> Literal["latitude", "longitude"] | None:
    if found := re.fullmatch(rf"{_GEOJSON}\.([01])", name):
        return "longitude" if found[3] == "0" else "latitude"
    axes = [axis for axis, pattern in _WORDS.items() if pattern.search(_words(name))]
    return axes[0] if len(axes) == 1 else None


def are_degrees(names: Sequence[str]) -> bool:
    """Whether the names leave no doubt. German's words for the axes also mean a thing's length and width."""
    is_size = any(
        re.search(r"breite|l(ä|ae)nge", _words(name)) and not re.search("grad|geo", _words(name)) for name in names
    )
    return len(names) == 2 and set(map(axis_of, names)) == {"latitude", "longitude"} and not is_size


def is_longitude_first(names: Sequence[str]) -> bool:
    """For the two fields of a vector, or for its one field, such as lon_lat or GeoJSON's geometry.coordinates."""
    if len(names) == 1:
        return bool(re.fullmatch(_GEOJSON, names[0]) or re.search(r"\b(lon|lng)\w* ?lat", _words(names[0])))
    return len(names) == 2 and (axis_of(names[0]), axis_of(names[1])) in (
        ("longitude", "latitude"),
        ("longitude", None),
        (None, "latitude"),
    )
