"""schemas/ is what the models say, and real messages satisfy it."""

import json
from pathlib import Path

import jsonschema
import pytest

import farflung as ff
from farflung.messages.models import Reply
from farflung.messages.schemas import schema_files

FOLDER = Path(__file__).parents[2] / "schemas"


def schema(name):
    return json.loads((FOLDER / f"{name}.schema.json").read_text())


def test_the_files_have_not_drifted_from_the_models():
    assert {file.name: file.read_text() for file in FOLDER.iterdir()} == schema_files(), "run `make schemas`"


def test_messages_satisfy_their_schemas():
    answer = ff.select([[0], [1]], 3, categories=[["a"], ["a", "b"]], matroid=ff.Transversal())
    jsonschema.validate(json.loads(Reply.of(answer, lag=0).to_json()), schema("reply"))
    jsonschema.validate({"id": "a1", "vector": [0.1, 0.7], "categories": ["sport"], "payload": {}}, schema("point"))
    jsonschema.validate({}, schema("request"))
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate({"objective": "max"}, schema("request"))


def test_every_reference_of_the_asyncapi_file_leads_somewhere():
    document, references = (FOLDER / "asyncapi.json").read_text(), []
    channels = json.loads(document, object_hook=lambda node: references.append(node.get("$ref")) or node)["channels"]
    targets = {f"#/channels/{name}" for name in channels} | {f"./{file.name}" for file in FOLDER.glob("*.schema.json")}
    assert set(references) - {None} == targets
