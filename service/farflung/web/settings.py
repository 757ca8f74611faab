"""Where the HTTP server listens, and who may ask it."""

from pydantic import BaseModel, Field, FilePath, SecretStr


class WebSettings(BaseModel):
    http: str = Field("127.0.0.1:9464", pattern=r"^.*:\d{1,5}$", description="The address for HTTP, as host:port.")
    http_token: SecretStr | None = None
    http_token_file: FilePath | None = Field(None, description="Holds a bearer token; or FARFLUNG_HTTP_TOKEN.")
