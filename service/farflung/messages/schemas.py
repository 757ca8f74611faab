"""The files of schemas/. `make schemas` writes them anew."""

import json
import sys
from importlib.metadata import version
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from farflung.core.objectives import OBJECTIVES
from farflung.messages.models import Point, Reject, Reply, Request
from farflung.messages.record import ARROW

_MODELS: dict[str, type[BaseModel]] = {"point": Point, "request": Request, "reply": Reply, "reject": Reject}
_CHANNELS = {"points": "point", "control": "request", "replies": "reply", "rejects": "reject", "solutions": "reply"}
_BATCH = {"contentType": ARROW, "summary": "An Arrow IPC stream whose columns are the fields of a point."}


def schema_files() -> dict[str, str]:
    documents = {f"{name}.schema.json": _json_schema(model) for name, model in _MODELS.items()}
    documents["asyncapi.json"] = _async_api()
    return {name: json.dumps(document, indent=2) + "\n" for name, document in documents.items()}


def _json_schema(model: type[BaseModel]) -> dict[str, Any]:
    schema: dict[str, Any] = {"$schema": "https://json-schema.org/draft/2020-12/schema"} | model.model_json_schema()
    if model is Request:
        schema["properties"]["objective"]["enum"] = list(OBJECTIVES)
    return schema


def _message(name: str) -> dict[str, Any]:
    schema = {"$ref": f"./{name}.schema.json"}
    if name == "reject":
        return {"headers": schema, "contentType": "application/octet-stream"}
    return {"payload": schema}


def _async_api() -> dict[str, Any]:
    def channel(name: str) -> dict[str, Any]:
        return {"channel": {"$ref": f"#/channels/{name}"}}

    return {
        "asyncapi": "3.0.0",
        "info": {"title": "farflung", "version": version("farflung")},
        "defaultContentType": "application/json",
        "servers": {"local": {"host": "localhost:9092", "protocol": "kafka"}},
        "channels": {
            topic: {
                "address": f"{{name}}.{topic}",
                "parameters": {"name": {"description": "The service's --name.", "default": "farflung"}},
                "messages": {message: _message(message)} | ({"batch": _BATCH} if topic == "points" else {}),
            }
            for topic, message in _CHANNELS.items()
        },
        "operations": {
            "takePoint": {"action": "receive"} | channel("points"),
            "answerRequest": {"action": "receive", "reply": channel("replies")} | channel("control"),
            "rejectMessage": {"action": "send"} | channel("rejects"),
            "pushSolution": {"action": "send"} | channel("solutions"),
        },
    }


if __name__ == "__main__":
    for file_name, text in schema_files().items():
        Path(sys.argv[1], file_name).write_text(text)
