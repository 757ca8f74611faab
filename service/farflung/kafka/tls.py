"""TLS for all that farflung connects to: brokers, the schema registry and the source of OAuth tokens."""

import ssl
from pathlib import Path

from farflung.core.errors import InputError


def tls_context(flags: str, ca: Path | None, cert: Path | None = None, key: Path | None = None) -> ssl.SSLContext:
    """It verifies the chain and the host name. `flags` is how the flags of these files begin, for the errors."""
    if key and not cert:
        raise InputError(f"{flags}-key needs {flags}-cert, the certificate of that key.")
    try:
        context = ssl.create_default_context(cafile=ca)
        if cert:
            context.load_cert_chain(cert, key, password="")
    except OSError as error:
        raise InputError(f"The {flags}-* files cannot be loaded ({error}). Give unencrypted PEM files.") from error
    # Since 3.13 Python demands extensions that Java and librdkafka do not, and that many private authorities leave out.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context
