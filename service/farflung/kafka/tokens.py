"""Bearer tokens for SASL: from OAuth's client credentials grant, or signed for Amazon MSK. Both clients use these."""

import threading
import time
from dataclasses import dataclass, field
from importlib import import_module
from urllib.parse import quote_plus, urlencode

from farflung.core.errors import InputError
from farflung.kafka.connection import Connection
from farflung.kafka.errors import BrokerError, UnavailableError
from farflung.kafka.http import request_json
from farflung.kafka.tls import tls_context

_RENEW_AT = 0.5  # of its life; the clients ask at about 0.8 of what was left, and must then get a new one
_USUAL_LIFE_SECONDS = 300  # where the server does not say; short, since too long a guess would break connections
_REFUSED = (400, 401, 403)


@dataclass(frozen=True)
class Token:
    value: str = field(repr=False)
    expires_at: float


class TokenSource:
    """Threads may share one."""

    def __init__(self, connection: Connection) -> None:
        self._connection, self._lock = connection, threading.Lock()
        self._token, self._renew_at = Token("", 0), 0.0

    def current(self) -> Token:
        """If renewing fails, the old token serves for as long as it lasts."""
        with self._lock:
            if (now := time.time()) >= self._renew_at:
                try:
                    self._token = self._signed() if self._connection.sasl == "AWS_MSK_IAM" else self._granted(now)
                    self._renew_at = now + _RENEW_AT * (self._token.expires_at - now)
                except BrokerError:
                    if time.time() >= self._token.expires_at:
                        raise
            return self._token

    def _granted(self, now: float) -> Token:
        connection, url = self._connection, str(self._connection.oauth_token_url)
        user, secret = map(quote_plus, connection.credentials() or ())  # as RFC 6749 asks
        form = {"grant_type": "client_credentials", "scope": connection.oauth_scope}
        body = urlencode({name: value for name, value in form.items() if value}).encode()
        try:
            status, reply = request_json(url, tls_context("--oauth", connection.oauth_ca), (user, secret), body)
        except OSError as error:
            raise UnavailableError(f"Cannot reach {url} ({error}). Check --oauth-token-url and --oauth-ca.") from error
        if status in _REFUSED:
            raise BrokerError(
                f"{url} refused a token ({reply.get('error', status)!s:.80}). "
                "Check --sasl-user, its secret and --oauth-scope."
            )
        if not isinstance(token := reply.get("access_token"), str):
            raise UnavailableError(f"{url} gave no token (HTTP {status}). Check --oauth-token-url.")
        life = str(reply.get("expires_in"))  # some servers send it as text
        return Token(token, now + (int(life) if life.isdecimal() else _USUAL_LIFE_SECONDS))

    def _signed(self) -> Token:
        try:
            signer = import_module("aws_msk_iam_sasl_signer.MSKAuthTokenProvider")
        except ImportError:
            raise InputError(
                "--sasl AWS_MSK_IAM needs the msk extra. Run `pip install '.[msk]'` in farflung's folder."
            ) from None
        try:
            token, expires_ms = signer.generate_auth_token(self._connection.aws_region)
        except Exception as error:  # botocore has many, and without credentials the signer raises AttributeError
            raise UnavailableError(
                f"Cannot sign a token for MSK ({type(error).__name__}). Give AWS credentials, as for the aws command."
            ) from error
        return Token(token, expires_ms / 1000)
