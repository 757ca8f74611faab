"""Where the HTTP server listens, and who may ask it."""

import re
from typing import Annotated

from pydantic import BaseModel, Field, SecretStr

from farflung.kafka.connection import SecretFile, checked

_HOST = r"([\w.-]+|[\da-fA-F]*(:[\da-fA-F]*){2,})"  # a name or an IP address
_Hosts = Annotated[
    str, checked(re.compile(rf"(\*|{_HOST}(, ?{_HOST})*)?").fullmatch, "Give names without a scheme or port")
]


class WebSettings(BaseModel):
    http: str = Field("127.0.0.1:9464", pattern=r"^.*:\d{1,5}$", description="The address for HTTP, as host:port.")
    http_token: SecretStr | None = Field(None, repr=False)
    http_token_file: SecretFile | None = Field(
        None, repr=False, description="Holds a bearer token; or FARFLUNG_HTTP_TOKEN."
    )
    http_open_hosts: _Hosts = Field(
        "",
        description="Show the data without a token beyond loopback, under these host names: a,b, or * for any.",
    )

    @property
    def open_hosts(self) -> set[str]:
        return set(self.http_open_hosts.lower().replace(",", " ").split())
