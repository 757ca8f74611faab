"""Flags made from pydantic models, so that each setting is declared, described and checked in one place."""

import inspect
from collections.abc import Callable
from copy import copy
from functools import wraps
from typing import Any, Literal, TypeVar, get_args, get_origin

import typer
from pydantic import BaseModel, SecretStr, ValidationError
from pydantic.fields import FieldInfo
from typer.core import TyperCommand, TyperOption

from farflung.core.errors import InputError
from farflung.messages.typed import LIST_FIELDS, entries

Model = TypeVar("Model", bound=BaseModel)

_INSTEAD_OF_REPEATING = {
    "category": "For quotas on several columns, pass --quota for each.",
    **dict.fromkeys(("vector", "text", "caps", "group_by"), "Give it once, with commas between the entries."),
}


class StrictCommand(TyperCommand):
    """Refuses a flag that takes one value and is given several, where Click would keep the last."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        parser = self.make_parser(ctx)
        single = [one for one in self.params if isinstance(one, TyperOption) and not (one.multiple or one.is_flag)]
        for gathering in map(copy, single):
            gathering.multiple = True
            gathering.add_to_parser(parser, ctx)
        given, stray, _ = parser.parse_args(list(args))
        # Click would quote them, and they may be the rest of a value that holds a secret.
        if stray and given.keys() & {"client_settings", "oauth_extensions"}:
            raise InputError("Some words belong to no flag. Put quotes around a value that holds spaces.")
        for flag in single:
            if len(set(values := given.get(str(flag.name), ()))) > 1:
                remedy = _INSTEAD_OF_REPEATING.get(str(flag.name), "Give it once.")
                raise InputError(f"{flag.opts[0]} is given {len(values)} times, but takes one value. {remedy}")
        return super().parse_args(ctx, args)


def with_options(command: Callable[..., None]) -> Callable[..., None]:
    """Replace each parameter that is a pydantic model by one flag for each of its fields."""
    parameters = inspect.signature(command).parameters
    models = {name: one.annotation for name, one in parameters.items() if _is_model(one.annotation)}
    flags: dict[str, FieldInfo] = {}
    for model in models.values():  # a flag that several models take is described by the first
        flags |= {name: field for name, field in model.model_fields.items() if name not in flags}
    flags = {name: field for name, field in flags.items() if SecretStr not in get_args(field.annotation)}

    @wraps(command)
    def with_models(**given: Any) -> None:
        passed = {name: value for name in flags if (value := given.pop(name)) is not None}
        command(**given, **{name: build(model, passed) for name, model in models.items()})

    plain = [one.replace(kind=one.KEYWORD_ONLY) for name, one in parameters.items() if name not in models]
    signature = inspect.Signature([*(_flag(name, field) for name, field in flags.items()), *plain])
    vars(with_models)["__signature__"] = signature
    with_models.__annotations__ = {name: one.annotation for name, one in signature.parameters.items()}
    return with_models


def _is_model(annotation: Any) -> bool:
    return inspect.isclass(annotation) and issubclass(annotation, BaseModel)


def _spelled(name: str) -> str:
    return "--" + name.replace("_", "-")


def _flag(name: str, field: FieldInfo) -> inspect.Parameter:
    """Flags arrive as text and default to None; the model knows their types and defaults."""
    kinds = get_args(field.annotation) or (field.annotation,)
    choices = next((get_args(kind) for kind in (field.annotation, *kinds) if get_origin(kind) is Literal), ())
    metavar = "|".join(choices) or ("N" if int in kinds else "X" if float in kinds else name.split("_")[-1].upper())
    default = "" if field.is_required() or not field.default else f" [default: {field.default}]"
    is_switch, is_list = field.annotation is bool, field.annotation == list[str] or name in LIST_FIELDS
    option = typer.Option(
        None,
        _spelled(name),
        help=f"{field.description}{' Separate by commas, repeat, or give JSON.' * (name in LIST_FIELDS)}{default}",
        metavar=None if is_switch else metavar,
        show_default=False,
    )
    annotation = bool | None if is_switch else list[str] | None if is_list else str | None
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=option, annotation=annotation)


def build(model: type[Model], passed: dict[str, Any]) -> Model:
    """From the flags that were passed. A refusal is one line that names the flag."""
    values = {name: value for name, value in passed.items() if name in model.model_fields}
    values |= {name: entries(name, values[name]) for name in LIST_FIELDS if name in values}
    if complete := getattr(model, "with_environment_and_file", None):  # importing `Configurable` would slow every start
        values = complete(values)
    try:
        return model(**values)
    except ValidationError as error:
        problem = error.errors()[0]
        if not problem["loc"]:  # a check of several settings, which has its own words
            raise problem["ctx"]["error"] from None
        name = str(problem["loc"][0])
        field = model.model_fields[name]
        if problem["type"] == "missing":
            raise InputError(f"{_spelled(name)} is required. {field.description}") from None
        shown = f" {problem['input']!r}" if field.repr else ""  # the others may hold a secret
        raise InputError(f"{_spelled(name)}{shown}: {problem['msg']}. {field.description or ''}".strip()) from None
