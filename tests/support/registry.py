"""Confluent's own serializers and its registry in memory, behind an imitation of the registry's HTTP API."""

import re
from urllib.parse import unquote

from confluent_kafka.schema_registry import Schema, SchemaRegistryClient, SchemaRegistryError
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from pydantic_core import to_json


def record(name, **fields):
    """An Avro schema."""
    return {"type": "record", "name": name, "fields": [{"name": one, "type": kind} for one, kind in fields.items()]}


def array(items):
    return {"type": "array", "items": items}


class ImitatedRegistry:
    """For `serving`."""

    def __init__(self, authorization=None):
        self.client = SchemaRegistryClient.new_client({"url": "mock://"})
        self.asked, self.failure, self._authorization = [], None, authorization

    def avro(self, schema, references=()):
        """A function from a value to its message."""
        return self._writer(AvroSerializer(self.client, Schema(to_json(schema).decode(), "AVRO", list(references))))

    def json(self):
        return self._writer(JSONSerializer('{"title": "Any"}', self.client))

    def protobuf(self, message):
        return self._writer(ProtobufSerializer(type(message), self.client))(message)

    def _writer(self, serializer):
        return lambda value: serializer(value, SerializationContext("points", MessageField.VALUE))

    def __call__(self, path, headers, _):
        self.asked.append(path)
        if self.failure:
            return self.failure
        if headers["Authorization"] != self._authorization:
            return 401, {"error_code": 401}
        try:
            if found := re.match(r"/schemas/ids/(\d+)", path):
                schema = self.client.get_schema(int(found[1]))
            elif found := re.match(r"/subjects/([^/]+)/versions/(\d+)", path):
                schema = self.client.get_version(unquote(found[1]), int(found[2])).schema
            else:
                return 404, {"error_code": 404}
        except SchemaRegistryError:
            return 404, {"error_code": 40403}
        is_text = schema.schema_type == "PROTOBUF" and "format=serialized" not in path
        reply = {
            "schema": 'syntax = "proto3";' if is_text else schema.schema_str,
            "references": [
                {"name": r.name, "subject": r.subject, "version": r.version} for r in schema.references or ()
            ],
        }
        return 200, reply if schema.schema_type == "AVRO" else reply | {"schemaType": schema.schema_type}
