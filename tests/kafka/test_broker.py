import json
import socket

from farflung.broker.local import free_port
from tests.support.https import serving
from tests.support.service import farflung


def test_a_free_port_is_given_out_once_and_can_be_served_on():
    ports = [free_port() for _ in range(500)]
    assert len(set(ports)) == len(ports)
    with socket.create_server(("127.0.0.1", ports[0])) as server:
        assert server.getsockname()[1] == ports[0]


def test_the_demo_asks_docker_for_one_container_whose_port_is_on_loopback():
    asked = []

    def engine(path, headers, body):
        """Imitates Docker's, but refuses to create anything."""
        if "/containers/create" not in path:
            return 200, {"ApiVersion": "1.44"}
        asked.append(json.loads(body))
        return 500, {"message": "no room"}

    with serving(engine) as url:
        env = {"DOCKER_HOST": url.replace("http", "tcp"), "TESTCONTAINERS_CONNECTION_MODE": "docker_host"}
        done = farflung("demo", env=env | {"no_proxy": "127.0.0.1"})
    assert (done.returncode, "Kafka did not start in Docker" in done.stderr) == (1, True), done.stderr
    assert [one["HostConfig"]["PortBindings"] for one in asked] == [
        {"9093/tcp": [{"HostIp": "127.0.0.1", "HostPort": ""}]}
    ]
