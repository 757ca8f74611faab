"""How to reach a cluster, and which service on it is meant.

No message may show a secret. A setting that could be given one, if only by mistake, has `repr=False`, so its refusal
does not quote it. One that messages go on to name, such as an address, also refuses whatever could be a secret.
"""

import ipaddress
import os
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Literal, LiteralString, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, FilePath, SecretStr, model_validator
from pydantic_core import PydanticCustomError

from farflung.core.errors import InputError
from farflung.messages.topics import TOPIC_PATTERN, Topics

TIMEOUT_MS = 5_000  # for one call to a broker; callers retry, so an outage is noticed early


def checked(is_valid: Callable[[Any], object], demand: LiteralString) -> AfterValidator:
    """Refuses with `demand` as the whole message."""

    def check(value: object) -> object:
        if not is_valid(value):
            raise PydanticCustomError("refused", demand)
        return value

    return AfterValidator(check)


_Brokers = Annotated[
    str,
    checked(
        re.compile(r"[^\s,/@=]+(, ?[^\s,/@=]+)*").fullmatch, "Give no scheme or login here; SASL has its own flags"
    ),
]
_Url = Annotated[
    str,
    checked(
        re.compile(r"https?://[^\s@?#]+").fullmatch,
        "Give an http or https URL with no query and no login, which has its own flags",
    ),
]
# Unlike FilePath, it raises no OSError, which would quote a secret that is too long for a name.
SecretFile = Annotated[Path, checked(os.path.isfile, "No such file was found. Give its path, and not its contents")]


class _Login(BaseModel):
    model_config = ConfigDict(hide_input_in_errors=True)

    login_without_tls: bool = Field(False, description="Let a password or token go to another host unencrypted.")

    def _check_route(self, flag: str, url: str, remedy: str) -> None:
        """Raises if a password or token would cross the network to this URL unencrypted."""
        if not (self.login_without_tls or url.startswith("https:") or is_loopback(host_of(url))):
            raise InputError(
                f"{flag} names another host, to which the login would go unencrypted. "
                f"{remedy}, or pass --login-without-tls if you trust the network."
            )


class Connection(_Login):
    brokers: _Brokers = Field("localhost:9092", repr=False, description="Kafka brokers, as host:port,host:port.")
    name: str = Field(
        "farflung", pattern=TOPIC_PATTERN, max_length=200, description="Prefixes the topics and names the group."
    )
    points_topic: str | None = Field(None, pattern=TOPIC_PATTERN, description="The points' topic, if not NAME.points.")
    client: Literal["kafka-python", "confluent"] = Field(
        "kafka-python", description="The Kafka library. confluent is several times faster, and needs the fast extra."
    )
    tls: bool = Field(False, description="Connect over TLS. Any --tls-* file implies it.")
    tls_ca: FilePath | None = Field(None, description="PEM certificates to trust, instead of the system's.")
    tls_cert: SecretFile | None = Field(None, repr=False, description="This client's PEM certificate.")
    tls_key: SecretFile | None = Field(None, repr=False, description="This client's PEM key.")
    sasl: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER", "AWS_MSK_IAM"] | None = Field(
        None, description="The SASL mechanism."
    )
    sasl_user: str | None = Field(None, description="The SASL user name, or OAuth's client id.")
    sasl_password: SecretStr | None = Field(None, repr=False)
    sasl_password_file: SecretFile | None = Field(
        None, repr=False, description="Holds the password; or FARFLUNG_SASL_PASSWORD."
    )
    oauth_token_url: _Url | None = Field(None, repr=False, description="Where OAUTHBEARER gets its tokens.")
    oauth_scope: str | None = Field(None, description="The scope to ask for.")
    oauth_ca: FilePath | None = Field(None, description="PEM certificates to trust there, instead of the system's.")
    oauth_extensions: str | None = Field(None, repr=False, description="SASL extensions, as name=value,name=value.")
    aws_region: str | None = Field(None, description="The cluster's region, for AWS_MSK_IAM.")
    client_settings: str | None = Field(
        None, repr=False, description="Other settings of the Kafka library, as name=value,name=value."
    )

    @property
    def client_arguments(self) -> dict[str, Any]:
        """Its own fields, without those of a subclass."""
        return {name: getattr(self, name) for name in Connection.model_fields}

    @property
    def topics(self) -> Topics:
        return Topics.of(self.name, self.points_topic)

    @property
    def uses_tls(self) -> bool:
        return bool(self.tls or self.tls_ca or self.tls_cert or self.tls_key or self.sasl == "AWS_MSK_IAM")

    @property
    def uses_tokens(self) -> bool:
        return self.sasl in ("OAUTHBEARER", "AWS_MSK_IAM")

    @property
    def addresses(self) -> list[str]:
        return [address.strip() for address in self.brokers.split(",")]

    @property
    def protocol(self) -> str:
        return ("SASL_" if self.credentials() or self.sasl else "") + ("SSL" if self.uses_tls else "PLAINTEXT")

    def credentials(self) -> tuple[str, str] | None:
        """Raises if the mechanism lacks anything that it needs, or if the login would not be safe."""
        if self.sasl == "AWS_MSK_IAM":
            if not self.aws_region:
                raise InputError("--sasl AWS_MSK_IAM needs --aws-region.")
            return None
        if (self.sasl == "OAUTHBEARER") != bool(self.oauth_token_url):
            raise InputError("--sasl OAUTHBEARER and --oauth-token-url need each other. Give both, or neither.")
        password = read_secret(self.sasl_password, self.sasl_password_file)
        if not (self.sasl or self.sasl_user or password):
            return None
        if not (self.sasl and self.sasl_user and password):
            raise InputError("SASL needs --sasl, --sasl-user, and --sasl-password-file or FARFLUNG_SASL_PASSWORD.")
        for address in () if self.uses_tls else self.addresses:
            self._check_route("--brokers", f"//{address}", "Pass --tls")
        if self.oauth_token_url:
            self._check_route("--oauth-token-url", self.oauth_token_url, "Use https")
        return self.sasl_user, password


class RegistrySettings(_Login):
    schema_registry: _Url | None = Field(
        None, repr=False, description="A schema registry's URL, to read Avro and Protobuf."
    )
    registry_user: str | None = Field(None, description="The user name or API key there.")
    registry_password: SecretStr | None = Field(None, repr=False)
    registry_password_file: SecretFile | None = Field(
        None, repr=False, description="Holds its password; or FARFLUNG_REGISTRY_PASSWORD."
    )
    registry_ca: FilePath | None = Field(None, description="PEM certificates to trust there, instead of the system's.")
    registry_cert: SecretFile | None = Field(
        None, repr=False, description="This client's PEM certificate for the registry."
    )
    registry_key: SecretFile | None = Field(None, repr=False, description="Its PEM key.")

    @model_validator(mode="after")
    def _check_login(self) -> Self:
        if self.schema_registry and self.registry_user:
            self._check_route("--schema-registry", self.schema_registry, "Use https")
        return self


def host_of(url: str) -> str:
    """In lower case. Empty if there is none."""
    try:
        return urlsplit(url).hostname or ""
    except ValueError:
        return ""


def is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def pairs(flag: str, text: str | None) -> list[tuple[str, str]]:
    """From name=value,name=value. A value may hold commas. It may be a secret too, so no error shows it."""
    parts = [part.strip().partition("=") for part in re.split(r",(?=\s*[\w.]+=)", text)] if text else []
    if not all(name and sign for name, sign, _ in parts):
        raise InputError(f"{flag} must be written as name=value,name=value.")
    return [(name, value) for name, _, value in parts]


def read_secret(given: SecretStr | None, file: Path | None) -> str | None:
    """Secrets come from the environment or a file, never from a flag, which any user of the machine could see."""
    if file is None:
        return given.get_secret_value() if given else None
    with suppress(UnicodeError):  # which would carry the file's bytes
        if secret := file.read_text().rstrip("\r\n"):
            return secret
    raise InputError(f"{file} is empty, or is not text. Write the secret into it.")
