"""The settings of the commands that talk to Kafka, which also come from the environment and from a file."""

import os
import tomllib
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import BaseModel, Field

from farflung.cli.logs import LogSettings
from farflung.cli.problem import ProblemOptions
from farflung.core.errors import InputError
from farflung.kafka.connection import Connection
from farflung.messages.fields import Fields
from farflung.web.settings import WebSettings
from farflung.worker.settings import WorkerSettings

if TYPE_CHECKING:
    from farflung.core.coreset.settings import CoresetSettings


class Configurable(BaseModel):
    """Settings that also come from FARFLUNG_* variables and then from a TOML file."""

    config: Path | None = Field(None, description="A TOML file with any flags of serve, as keys.")

    @classmethod
    def with_environment_and_file(cls, flags: dict[str, Any]) -> dict[str, Any]:
        values = {name: text for name in cls.model_fields if (text := os.getenv(f"FARFLUNG_{name.upper()}"))} | flags
        return (_read_toml(Path(values["config"])) if "config" in values else {}) | values


class ClientOptions(Configurable, Connection):
    pass


class ServeOptions(Configurable, LogSettings, WebSettings, Connection, Fields, WorkerSettings, ProblemOptions):
    """One file serves every command, so these are the keys that it may have."""

    id: str | None = Field(None, description="The field that holds a point's id, or several: tenant,id. Else id.")

    quota: list[str] = ProblemOptions.model_fields["quota"]  # type: ignore[assignment]

    def coreset_settings(self) -> "CoresetSettings":
        is_geographic = self.is_geographic and self.dim in (None, 2)
        request = self.request(objective=self.objective)
        return request.with_usual_metric("haversine" if is_geographic else "euclidean").for_stream()


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        table = {key.replace("-", "_"): value for key, value in tomllib.loads(path.read_text("utf-8-sig")).items()}
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path} as TOML: {error}.") from error
    if unknown := min(table.keys() - ServeOptions.model_fields.keys(), default=None):
        raise InputError(f'{path}: "{unknown}" is not a setting. The keys are the flags of `farflung serve --help`.')
    return table
