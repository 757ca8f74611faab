"""What the command says on standard error, as Python's warnings and in Python's words."""

import inspect
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from farflung.core.errors import InputError

_SWITCHES = ("standardize", "skip-bad-rows", "bits")
_SAME_NAMES = (
    "metric",
    "text",
    "smiles",
    "model",
    "embeddings",
    "min-distance",
    "where",
    "dtype",
    "dim",
    "decimal",
    "category-separator",
    "ranges",
    "column-weights",
)
_OF_A_QUERY = ("avoid", "include", "exclude", "query")
_RENAMED = {"vector": "columns", "id": "ids", "category": "categories", "score": "scores", "weight": "weights"}
_NAMES = "|".join((*_SWITCHES, *_SAME_NAMES, *_OF_A_QUERY, *_RENAMED))
_FLAG = re.compile(
    rf"(?P<verb>[Pp]ass )?(?<![\w\"'-])--(?P<name>{_NAMES})(?![\w-])"
    r"(?(verb)(?: (?P<value>\S+?)(?=[.,](?: |$)))?)"
)


class InputWarning(UserWarning):
    """A choice that was made for the caller, or a doubt about the input.

    >>> import warnings
    >>> with warnings.catch_warnings(record=True, action="always", category=ff.InputWarning) as said:
    ...     answer = ff.select([[0], [1], [9]], k=2, exclude=[7])
    >>> print(said[0].message)
    No row has the id "7".
    """


def warn(line: str, renamed: Mapping[str, str] = _RENAMED) -> None:
    """The warning is of the caller's line, however deep it arises."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("farflung", "contextlib"):
        frame, level = frame.f_back, level + 1
    text = with_keywords(line.removeprefix("Warning: "), renamed)
    warnings.warn(text[:1].upper() + text[1:] if line.startswith("Warning: ") else text, InputWarning, stacklevel=level)


def with_keywords(text: str, renamed: Mapping[str, str] = _RENAMED) -> str:
    """Such as ids="none" for --id none."""

    def keyword(flag: re.Match[str]) -> str:
        verb, name, value = flag["verb"] or "", flag["name"], flag["value"]
        spelled = f"{verb}{renamed.get(name, name).replace('-', '_')}"
        if name in _SWITCHES:
            return spelled + "=True" * bool(verb) + (f" {value}" if value else "")
        return f'{spelled}="{value.strip(chr(39))}"' if value else f"{spelled}="

    return _FLAG.sub(keyword, text)


@contextmanager
def errors_with_keywords(renamed: Mapping[str, str] = _RENAMED) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if len(error.args) == 1:
            error.args = (with_keywords(error.args[0], renamed),)
        raise
