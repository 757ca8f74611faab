"""Requests to the HTTP services that stand beside a cluster."""

import json
import ssl
from base64 import b64encode
from contextlib import closing
from http.client import HTTPException, InvalidURL
from typing import Any
from urllib import request

from farflung.kafka.connection import TIMEOUT_MS, host_of, is_loopback

_MAX_REPLY_BYTES = 2**24  # far more than any schema or token


def request_json(
    url: str, tls: ssl.SSLContext, credentials: tuple[str, str] | None, form: bytes | None = None
) -> tuple[int, dict[str, Any]]:
    """The status and the JSON object of the reply, which is empty if there is none. Raises OSError without a reply.

    Redirects are not followed, so that the credentials go nowhere else.
    """
    opener = request.OpenerDirector()
    proxies: dict[str, str] | None = {} if is_loopback(host_of(url)) else None
    for handler in (request.ProxyHandler(proxies), request.HTTPHandler(), request.HTTPSHandler(context=tls)):
        opener.add_handler(handler)
    headers = {"Accept": "application/json"}
    if credentials:
        headers["Authorization"] = "Basic " + b64encode(":".join(credentials).encode()).decode()
    try:
        with closing(opener.open(request.Request(url, form, headers), timeout=TIMEOUT_MS / 1000)) as reply:
            status, body = reply.status, reply.read(_MAX_REPLY_BYTES)
    except (InvalidURL, ValueError):  # their words may quote a proxy's password
        raise OSError("its address, or that of the proxy, is malformed") from None
    except HTTPException as error:
        raise OSError(str(error)) from error
    try:
        document = json.loads(body)
    except (ValueError, RecursionError):
        document = None
    return status, document if isinstance(document, dict) else {}
