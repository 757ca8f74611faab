"""The reference pages that are written from the code. `make schemas` and `make docs` write them anew."""

import ast
import inspect
import re
import textwrap
from functools import cached_property
from importlib import import_module
from itertools import pairwise
from pathlib import Path

import typer

from farflung.cli import make_app

FOLDER = Path(__file__).parents[2] / "docs" / "reference"
NOTICE = "<!-- Generated from the code by `make schemas`. Change the code, and not this page. -->"
INTERNAL = {"of", "of_words", "of_nonzero"}
"""Constructors that only farflung itself calls."""

COMMANDS = """# Commands

`farflung COMMAND --help` prints the same as this page, and `farflung --version` prints the version. The flags of
`serve` can also be [set by environment variables or a file](../operations/service.md#settings). A value shown as `N` is
a whole number, and `X` is any number."""

PYTHON = """# Python API

These are the names in `farflung`, which the examples import as `ff`, and in `farflung.spark`.
[Using the library](../guides/python.md) introduces them."""


def pages():
    parts = {"commands.md": [COMMANDS, *commands()], "python.md": [PYTHON, *python_api()]}
    return {name: "\n\n".join(filter(None, [*blocks, NOTICE])) + "\n" for name, blocks in parts.items()}


def table(headings, rows):
    lines = ["| " + " | ".join(row) + " |" for row in [headings, *rows]]
    return "\n".join([lines[0], "|---" * len(headings) + "|", *lines[1:]]) if rows else ""


def prose(text):
    """On one line, with whatever Markdown would take for markup escaped, except within backticks."""
    pieces = " ".join(text.split()).split("`")
    pieces[::2] = [re.sub(r"([*|\[\]])", r"\\\1", piece).replace("<", "&lt;") for piece in pieces[::2]]
    return "`".join(pieces)


def commands():
    found = typer.main.get_command(make_app()).commands
    summaries = {name: one.help.partition("\n")[0] for name, one in found.items()}
    yield table(["Command", "What it does"], [[f"[`{name}`](#farflung-{name})", summaries[name]] for name in found])
    for name, command in found.items():
        yield f"## farflung {name}"
        for paragraph in command.help.split("\n\n"):
            example = re.fullmatch(r"Examples?:\s*(.*)", paragraph, re.DOTALL)
            yield f"```sh\n{example[1]}\n```" if example else prose(paragraph)
        flags = sorted(command.params, key=lambda one: one.param_type_name != "argument")
        yield table(["Argument or flag", "Default", "Meaning"], [flag_row(one) for one in flags])


def flag_row(flag):
    meaning, _, default = flag.help.partition(" [default: ")
    default = default.removesuffix("]") or str(flag.default or "")
    if flag.param_type_name == "argument":
        return [f"`{(flag.metavar or flag.name).upper()}`", "", prose(meaning)]
    value = "" if flag.is_flag else flag.metavar or flag.opts[0].lstrip("-").upper()
    if "|" in value:
        meaning = f"{meaning} Choices: {', '.join(f'`{choice}`' for choice in value.split('|'))}."
        value = "CHOICE"
    return [f"`{flag.opts[0]} {value}".strip() + "`", default and f"`{default}`", prose(meaning)]


def public_objects():
    """By their names after `farflung.`, with functions first."""
    found = {}
    for prefix, module in {"": import_module("farflung"), "spark.": import_module("farflung.spark")}.items():
        names = sorted(module.__all__, key=lambda name: (name[0].isupper(), name))
        found |= {prefix + name: getattr(module, name) for name in names}
    return found


def python_api():
    for name, thing in public_objects().items():
        yield f"## {name}"
        fields = result_fields(thing) if inspect.isclass(thing) else []
        if not fields and not (inspect.isclass(thing) and issubclass(thing, Exception)):
            yield signature(f"farflung.{name}", thing)
        yield from docstring(thing)
        yield table(["Field", "Meaning"], fields)
        if inspect.isclass(thing):
            yield from members(name, thing)


def signature(name, thing):
    """Without annotations, which name internal types and are spelled differently by each Python."""
    given = inspect.signature(thing).parameters.values()
    bare = inspect.Signature([one.replace(annotation=one.empty) for one in given if one.name != "self"])
    lines = textwrap.wrap(f"{name}{bare}", 80, subsequent_indent="    ")
    return "\n".join(["```python", *lines, "```"])


def docstring(thing):
    for paragraph in re.split(r"\n\n+", inspect.getdoc(thing) or ""):
        if paragraph.startswith("Args:"):
            entries = re.findall(r"^    (\S[^:]*): (.*(?:\n {5,}.*)*)", paragraph, re.MULTILINE)
            yield table(["Parameter", "Meaning"], [[f"`{name}`", prose(meaning)] for name, meaning in entries])
        elif paragraph.startswith(">>>"):
            yield f"```python\n{paragraph}\n\n```"
        else:
            yield prose(paragraph)


def result_fields(cls):
    """The fields of a class that is only returned. Those are described by the string after each."""
    if "Args:" in inspect.getdoc(cls):
        return []
    body = [*ast.parse(textwrap.dedent(inspect.getsource(cls))).body[0].body, None]
    return [
        [f"`{field.target.id}`", prose(after.value.value) if isinstance(after, ast.Expr) else ""]
        for field, after in pairwise(body)
        if isinstance(field, ast.AnnAssign) and not field.target.id.startswith("_")
    ]


def members(class_name, cls):
    """The methods and properties that have a docstring. Those of matroids are internal."""
    if cls.__module__.startswith("farflung.core.matroids"):
        return
    own = [base for base in cls.__mro__ if base.__module__.startswith("farflung")]
    for name in dict.fromkeys(name for base in own for name in vars(base)):
        member = getattr(cls, name)
        if name.startswith("_") or name in INTERNAL or not member.__doc__:
            continue
        if callable(member):
            yield from [f"### {class_name}.{name}", signature(name, member), *docstring(member)]
        elif isinstance(member, property | cached_property):
            yield from [f"### {class_name}.{name}", *docstring(member)]


if __name__ == "__main__":
    for file_name, text in pages().items():
        (FOLDER / file_name).write_text(text)
