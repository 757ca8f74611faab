"""Small HTTP servers on loopback, and certificates for them."""

import json
import ssl
import subprocess
import threading
from base64 import b64encode
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from tests.support.programs import needs


def self_signed(folder, name, *options, host="IP:127.0.0.1"):
    certificate, key = folder / f"{name}.pem", folder / f"{name}.key"
    request = f"req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN={name} -addext subjectAltName={host}"
    command = [needs("openssl"), *request.split(), "-keyout", key, "-out", certificate, *options]
    subprocess.run(command, check=True, capture_output=True)
    return certificate, key


def basic(user, password):
    return "Basic " + b64encode(f"{user}:{password}".encode()).decode()


@contextmanager
def serving(answer, certificate=None, key=None):
    """Gives the server's URL. `answer` takes a path, headers and a body, and returns a status and a JSON value."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            status, reply = answer(self.path, self.headers, self.rfile.read(int(self.headers["Content-Length"] or 0)))
            body = json.dumps(reply).encode()
            self.send_response(status)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        do_POST = do_GET  # noqa: N815

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        if certificate:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(certificate, key)
            server.socket = context.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield f"http{'s' * bool(certificate)}://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()
