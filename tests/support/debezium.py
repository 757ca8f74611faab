"""Real PostgreSQL with pgvector, and real Debezium on Kafka Connect, on loopback."""

import json
import os
import shutil
import signal
import subprocess
import tempfile
import urllib.request
from contextlib import contextmanager
from pathlib import Path

from farflung.broker.java import find_java
from farflung.broker.local import JVM_OPTIONS, free_port
from tests.support.programs import jars, missing, needs, running
from tests.support.service import DIRECT, http_get, until

CONNECT = [("org.apache.kafka", "connect-runtime", "4.1.1"), ("org.slf4j", "slf4j-simple", "1.7.36")]
DEBEZIUM = [("io.debezium", "debezium-connector-postgres", "3.7.1.Final")]


class Postgres:
    def __init__(self, programs, port):
        self.port = port
        self._psql = [programs / "psql", "-XAtq", "-v", "ON_ERROR_STOP=1", f"postgresql://postgres@127.0.0.1:{port}"]

    def is_up(self):
        return not subprocess.run([*self._psql, "-c", ""], capture_output=True, check=False).returncode

    def run(self, sql):
        done = subprocess.run(self._psql, input=sql, capture_output=True, text=True, check=False)
        assert not done.returncode, done.stderr
        return done.stdout

    def rows(self, query):
        return json.loads(self.run(f"SELECT coalesce(json_agg(found), '[]') FROM ({query}) found"))


@contextmanager
def postgres(logs):
    programs, port = Path(needs("postgres")).resolve().parent, free_port()
    owner = {"user": "nobody"} if os.geteuid() == 0 else {}  # PostgreSQL refuses to run as root
    with tempfile.TemporaryDirectory() as folder:
        if owner:
            shutil.chown(folder, **owner)
        initdb = [programs / "initdb", "--no-sync", "-U", "postgres", "-A", "trust", "-E", "UTF8", "--no-locale", "."]
        subprocess.run(initdb, cwd=folder, check=True, capture_output=True, **owner)
        settings = ["--wal_level=logical", "--fsync=off", "--unix_socket_directories=", "--listen_addresses=127.0.0.1"]
        command = [programs / "postgres", "-D", folder, f"--port={port}", *settings]
        with running(command, logs / "postgres.log", signal.SIGQUIT, cwd=folder, **owner):
            database = Postgres(programs, port)
            until(database.is_up)
            if not database.rows("SELECT name FROM pg_available_extensions WHERE name = 'vector'"):
                missing("pgvector is not installed")
            yield database


class Connect:
    def __init__(self, address, log):
        self._address, self._log = address, log

    def add(self, connector):
        """Takes what Connect's REST API takes, and returns when the connector's task runs."""
        body, headers = json.dumps(connector).encode(), {"Content-Type": "application/json"}
        DIRECT.open(urllib.request.Request(f"http://{self._address}/connectors", body, headers), timeout=120).close()
        until(lambda: [task["state"] for task in self.tasks(connector["name"])] == ["RUNNING"], 120)

    def tasks(self, name):
        tasks = json.loads(http_get(self._address, f"/connectors/{name}/status")[1]).get("tasks", [])
        assert not [task["trace"] for task in tasks if task["state"] == "FAILED"]
        return tasks


@contextmanager
def connect(brokers, folder):
    address, log = f"127.0.0.1:{free_port()}", folder / "connect.log"
    (folder / "plugins").mkdir()
    (folder / "plugins" / "debezium").symlink_to(jars(DEBEZIUM))
    properties = {
        "bootstrap.servers": brokers,
        "listeners": f"http://{address}",
        "key.converter": "org.apache.kafka.connect.json.JsonConverter",
        "value.converter": "org.apache.kafka.connect.json.JsonConverter",
        "offset.storage.file.filename": "offsets",
        "plugin.path": "plugins",
        "plugin.discovery": "service_load",  # scanning the jars takes many seconds
    }
    (folder / "worker.properties").write_text("".join(f"{name}={value}\n" for name, value in properties.items()))
    main = ["org.apache.kafka.connect.cli.ConnectStandalone", "worker.properties"]
    with running([find_java(), *JVM_OPTIONS, "-cp", jars(CONNECT) / "*", *main], log, cwd=folder) as process:
        until(lambda: process.poll() is not None or http_get(address, "/health")[0] == 200, 180)
        assert process.poll() is None, log.read_text()
        yield Connect(address, log)
