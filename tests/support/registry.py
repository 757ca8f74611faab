"""Confluent's own serializers and its registry in memory, behind an imitation of the registry's HTTP API."""

import re
from collections import defaultdict
from urllib.parse import parse_qs, unquote, urlsplit

from confluent_kafka.schema_registry import Schema, SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from pydantic_core import to_json

_SUBJECT = re.compile(r"(:\.[^:]*:)?(.*)")


def record(name, **fields):
    """An Avro schema."""
    return {"type": "record", "name": name, "fields": [{"name": one, "type": kind} for one, kind in fields.items()]}


def array(items):
    return {"type": "array", "items": items}


class ImitatedRegistry:
    """For `serving`. Each context, such as ":.eu:", counts its own ids. The default one is ""."""

    def __init__(self, authorization=None, topic="points"):
        self.contexts = defaultdict(lambda: SchemaRegistryClient.new_client({"url": "mock://"}))
        self.client, self.topic = self.contexts[""], topic
        """Where the next writer registers its schema."""
        self.asked, self.failure, self._authorization = [], None, authorization

    def avro(self, schema, references=(), *, is_key=False):
        """A function from a value to its message."""
        schema = Schema(to_json(schema).decode(), "AVRO", list(references))
        return self._writer(AvroSerializer(self.client, schema), is_key)

    def frame(self, schema):
        """For an Avro schema that only Java's serializer would take."""
        return b"\0" + self.client.register_schema(f"{self.topic}-value", Schema(to_json(schema).decode())).to_bytes(4)

    def json(self, *, is_key=False):
        return self._writer(JSONSerializer('{"title": "Any"}', self.client), is_key)

    def protobuf(self, message, *, is_key=False):
        return self._writer(ProtobufSerializer(type(message), self.client), is_key)(message)

    def _writer(self, serializer, is_key):
        place = SerializationContext(self.topic, MessageField.KEY if is_key else MessageField.VALUE)
        return lambda value: serializer(value, place)

    def __call__(self, address, headers, _):
        self.asked.append(address)
        if self.failure:
            return self.failure
        if headers["Authorization"] != self._authorization:
            return 401, {"error_code": 401}
        path, query = urlsplit(address).path, parse_qs(urlsplit(address).query)
        if route := re.fullmatch(r"/contexts/(\.[^/]+)(/schemas/.*)", path):
            path, query["subject"] = route[2], [f":{route[1]}:{query.get('subject', [''])[0]}"]
        # An id that is no Java integer matches no route.
        if (route := re.fullmatch(r"/schemas/ids/(\d+)", path)) and int(route[1]) < 2**31:
            found, error = self._with_id(int(route[1]), query.get("subject", [None])[0]), 40403
        elif route := re.fullmatch(r"/subjects/([^/]+)/versions/(\d+|latest)", path):
            versions = self._versions(unquote(route[1]))
            wanted = max((one.version for _, one in versions), default=0) if route[2] == "latest" else int(route[2])
            found, error = [pair for pair in versions if pair[1].version == wanted], 40402 if versions else 40401
        else:
            found, error = [], 404
        if not found:
            return 404, {"error_code": error}
        context, registered = found[0]
        schema = registered.schema
        is_text = schema.schema_type == "PROTOBUF" and query.get("format") != ["serialized"]
        reply = {
            "subject": context + registered.subject,
            "schema": 'syntax = "proto3";' if is_text else schema.schema_str,
        }
        if schema.references:
            reply["references"] = [one.to_dict() for one in schema.references]
        return 200, reply if schema.schema_type == "AVRO" else reply | {"schemaType": schema.schema_type}

    def _with_id(self, number, subject):
        """Under that subject in any context, or else under any in the default one. A named context is the only one."""
        context, name = _SUBJECT.fullmatch(subject or "").groups()
        names = [subject] if name else []
        if not (context and name):
            names += [(context or ":.:") + one for one in self.contexts[context or ""].get_subjects()]
        return [pair for name in names for pair in self._versions(name) if pair[1].schema_id == number]

    def _versions(self, subject):
        """Each with its context. A subject that names no context is looked for in all, the default one first."""
        context, name = _SUBJECT.fullmatch(subject).groups()
        return [
            (own, client.get_version(name, version))
            for own, client in self.contexts.items()
            if context in (None, own or ":.:") and name in client.get_subjects()
            for version in client.get_versions(name)
        ]
