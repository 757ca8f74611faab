"""Fetches schemas from a registry that has Confluent's API, ahead of the messages that need them."""

import logging
from collections.abc import Sequence
from typing import Any
from urllib.parse import quote

from pydantic import BaseModel, Field, ValidationError

from farflung.core.errors import InputError
from farflung.kafka.connection import RegistrySettings, read_secret
from farflung.kafka.errors import UnavailableError
from farflung.kafka.http import request_json
from farflung.kafka.tls import tls_context
from farflung.messages.points.envelopes import FRAME_BYTES
from farflung.messages.points.schemas import MAX_ID, Schema, Schemas, schema_id
from farflung.messages.record import Record, column
from farflung.timing import Clock

log = logging.getLogger(__name__)

_NOT_FOUND = (40401, 40402, 40403)  # of a subject, a version and a schema. Any other 404 is from a wrong URL
_SECONDS_PER_MISS = 0.05  # however many unknown ids come, the registry is asked for 20 a second
_UNKNOWN_SECONDS = 30  # then an id is asked for again, since its schema may have been imported meanwhile
_RETRY_SECONDS = 1
_FETCH_SECONDS = 2  # for one poll, so that the consumer goes on polling and stays in its group


class _Reference(BaseModel):
    name: str
    subject: str
    version: int


class _Registered(BaseModel):
    text: str = Field(alias="schema")
    kind: str | None = Field(None, alias="schemaType")
    references: list[_Reference] | None = None
    subject: str | None = None


class _UnknownError(Exception):
    """The registry says that it has no such thing."""


class Registry:
    """For the thread that consumes points."""

    def __init__(self, settings: RegistrySettings, topic: str, vector: str, dim: int, clock: Clock) -> None:
        """`vector` and `dim` tell where the vector is to be expected, which changes only the speed."""
        try:
            from farflung.messages.points.avro import AvroSchema
            from farflung.messages.points.protobuf import ProtobufSchema
        except ImportError:
            raise InputError(
                "--schema-registry needs the registry extra. Run `pip install '.[registry]'` in farflung's folder."
            ) from None
        self._avro, self._protobuf = AvroSchema, ProtobufSchema
        self._key_subject, self._value_subject = f"{topic}-key", f"{topic}-value"
        self._url, self._vector, self._dim, self._clock = str(settings.schema_registry).rstrip("/"), vector, dim, clock
        self._tls = tls_context("--registry", settings.registry_ca, settings.registry_cert, settings.registry_key)
        user, password = (
            settings.registry_user,
            read_secret(settings.registry_password, settings.registry_password_file),
        )
        if bool(user) != bool(password):
            raise InputError(
                "Give both --registry-user, and --registry-password-file or FARFLUNG_REGISTRY_PASSWORD, or neither."
            )
        self._credentials = (user, password) if user and password else None
        self._unknown_until: dict[tuple[int, bool], float] = {}  # the soonest first
        self._next_try = 0.0
        self.schemas, self.is_away = Schemas(), False

    def prepare(self, records: Sequence[Record]) -> int:
        """Fetch what these messages need. Returns how many, from the first, can now be decoded."""
        self._forget_unknown()
        keys, values = column(records, "key"), column(records, "value")
        if self._has_all(keys, is_key=True) and self._has_all(values, is_key=False):
            return len(records)
        deadline = self._clock.monotonic() + _FETCH_SECONDS
        for place, parts in enumerate(zip(keys, values, strict=True)):
            for wanted in zip(map(schema_id, parts), (True, False), strict=True):
                if not self._has(*wanted) and not (self._clock.monotonic() < deadline and self._try_to_fetch(*wanted)):
                    return place
        return len(records)

    def _has_all(self, parts: list[bytes | None], *, is_key: bool) -> bool:
        frames = {data[:FRAME_BYTES] for data in parts if data and not data[0]}
        return all(self._has(schema_id(frame), is_key) for frame in frames)

    def _has(self, number: int, is_key: bool) -> bool:
        return not 0 < number <= MAX_ID or (number, is_key) in self.schemas.by_id

    def _forget_unknown(self) -> None:
        while self._unknown_until:
            wanted, until = next(iter(self._unknown_until.items()))
            if until > self._clock.monotonic():
                return
            del self._unknown_until[wanted], self.schemas.by_id[wanted]

    def _try_to_fetch(self, number: int, is_key: bool) -> bool:
        if self._clock.monotonic() < self._next_try:
            return False
        try:
            self.schemas.by_id[number, is_key] = self._fetch(number, is_key)
        except _UnknownError as error:
            self.schemas.by_id[number, is_key] = (
                f"the registry does not know {error}. Check who wrote it, and to which registry."
            )
            self._clock.sleep(_SECONDS_PER_MISS)
            self._unknown_until[number, is_key] = self._clock.monotonic() + _UNKNOWN_SECONDS
        except UnavailableError as error:
            if not self.is_away:
                log.warning("Intake waits for schema %d. %s Still trying.", number, error)
            self.is_away, self._next_try = True, self._clock.monotonic() + _RETRY_SECONDS
            return False
        if self.is_away:
            log.info("The schema registry answers again.")
        self.is_away = False
        return True

    def _fetch(self, number: int, is_key: bool) -> Schema | str | None:
        # Given a subject, the registry looks in every context. If the URL names one, a subject only hides ids.
        subject = "" if "/contexts/" in self._url else self._key_subject if is_key else self._value_subject
        path, what = f"schemas/ids/{number}?subject={subject}", f"the message's schema, {number}"
        found = self._get(path, what)
        # Without a subject for values, the topic is a mirror, or its subjects have other names. Then nothing is known.
        if is_key and not self._exists(self._key_subject) and self._exists(self._value_subject):
            self.schemas.of_other_topics.add(number)
        if found.kind == "JSON":
            return None
        query = "format=serialized" * (found.kind == "PROTOBUF")
        found, references = self._get(f"{path}&{query}", what) if query else found, dict[str, str]()
        self._add_references(found, query, references, set())
        try:
            if query:
                return self._protobuf(found.text, references)
            return self._avro(found.text, references.values(), self._vector, self._dim)
        except Exception as error:  # the libraries raise whatever a bad schema leads to
            return f"{what}, cannot be used ({error!s:.200})."

    def _exists(self, subject: str) -> bool:
        try:
            self._get(f"subjects/{subject}/versions/latest", subject)
        except _UnknownError:
            return False
        return True

    def _add_references(self, found: _Registered, query: str, texts: dict[str, str], begun: set[str]) -> None:
        """By name, each after those that it refers to."""
        for one in found.references or ():
            if one.name not in begun:
                begun.add(one.name)
                subject = one.subject if _context(one.subject) else _context(found.subject or "") + one.subject
                path = f"subjects/{quote(subject, safe='')}/versions/{one.version}?deleted=true&{query}"
                what = f"version {one.version} of {one.subject}, to which the message's schema refers"
                referred = self._get(path.rstrip("&"), what)
                self._add_references(referred, query, texts, begun)
                texts[one.name] = referred.text

    def _get(self, path: str, what: str) -> _Registered:
        reply: dict[str, Any]
        try:
            status, reply = request_json(f"{self._url}/{path}", self._tls, self._credentials)
        except OSError as error:
            raise UnavailableError(
                f"Cannot reach the schema registry at {self._url} ({error}). Check --schema-registry and --registry-ca."
            ) from error
        if status == 404 and reply.get("error_code") in _NOT_FOUND:
            raise _UnknownError(what)
        try:
            return _Registered.model_validate(reply if status == 200 else None)
        except ValidationError:
            remedy = "--registry-user, its password and its rights" if status in (401, 403) else "--schema-registry"
            raise UnavailableError(f"{self._url} gave no schema (HTTP {status}). Check {remedy}.") from None


def _context(subject: str) -> str:
    """Such as :.staging:, with which a subject starts unless it is in the default context."""
    return subject[: subject.find(":", 1) + 1] if subject.startswith(":.") else ""
