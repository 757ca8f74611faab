"""TLS, SASL and ACLs, against a real broker that demands them."""

import json
import subprocess
from contextlib import closing

import pytest
from kafka import KafkaAdminClient
from kafka.admin import ACL, ACLOperation, ACLPermissionType, ResourcePattern, ResourceType, ScramMechanism
from kafka.admin import UserScramCredentialUpsertion as ScramUser

from farflung.broker.local import LocalBroker, free_port
from farflung.kafka.client import Client
from farflung.messages.record import Outgoing
from tests.support.programs import needs
from tests.support.service import Rig, farflung, until

PASSWORD = "correct-horse-battery"
READ, WRITE = ACLOperation.READ, ACLOperation.WRITE
CLIENTS = pytest.mark.parametrize("client", ["kafka-python", "confluent"])


def self_signed(folder, name):
    certificate, key = folder / f"{name}.pem", folder / f"{name}.key"
    request = f"openssl req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN={name} -addext subjectAltName=IP:127.0.0.1"
    subprocess.run([*request.split(), "-keyout", key, "-out", certificate], check=True, capture_output=True)
    return certificate, key


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    needs("openssl")
    folder = tmp_path_factory.mktemp("secured")
    address, mutual = f"127.0.0.1:{free_port()}", f"127.0.0.1:{free_port()}"
    (certificate, key), own = self_signed(folder, "broker"), self_signed(folder, "app")
    (folder / "both.pem").write_text(key.read_text() + certificate.read_text())
    security, users = "org.apache.kafka.common.security", f'user_app="{PASSWORD}"'
    properties = {
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": str(folder / "both.pem"),
        "listener.name.ssl.ssl.client.auth": "required",
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": str(own[0]),
        "ssl.principal.mapping.rules": "RULE:^CN=(.*)$/$1/",
        "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256,SCRAM-SHA-512",
        "listener.name.sasl_ssl.plain.sasl.jaas.config": f"{security}.plain.PlainLoginModule required {users};",
        "listener.name.sasl_ssl.scram-sha-256.sasl.jaas.config": f"{security}.scram.ScramLoginModule required;",
        "listener.name.sasl_ssl.scram-sha-512.sasl.jaas.config": f"{security}.scram.ScramLoginModule required;",
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users": "User:ANONYMOUS",  # the plain listener, through which the tests set things up
    }
    with LocalBroker(
        folder / "kafka", free_port(), properties=properties, listeners=[f"SASL_SSL://{address}", f"SSL://{mutual}"]
    ) as broker:
        with closing(KafkaAdminClient(bootstrap_servers=broker.address)) as admin:
            for mechanism in (ScramMechanism.SCRAM_SHA_256, ScramMechanism.SCRAM_SHA_512):
                admin.alter_user_scram_credentials([ScramUser("app", mechanism, PASSWORD)])
        sasl = ["--brokers", address, "--tls-ca", certificate, "--sasl-user", "app"]
        yield broker.address, sasl, {"brokers": mutual, "tls_ca": certificate, "tls_cert": own[0], "tls_key": own[1]}


def grant(rig, kind, name, *operations):
    acls = [ACL("User:app", "*", one, ACLPermissionType.ALLOW, ResourcePattern(kind, name)) for one in operations]
    assert not rig.admin._client.create_acls(acls)["failed"]


@CLIENTS
def test_every_command_works_with_each_mechanism_and_only_the_documented_rights(secured, tmp_path, client):
    plain, flags = secured[0], [*secured[1], "--client", client]
    (tmp_path / "password").write_text(PASSWORD + "\n")
    (tmp_path / "points.jsonl").write_text('{"vector": [1, 2, 3, 4], "category": "a"}\n{"vector": [1, 2, 3, 4]}\n')
    secret = {"FARFLUNG_SASL_PASSWORD": PASSWORD}
    with Rig(plain, tmp_path) as rig:
        topics = rig.topics
        for topic in topics.all:
            rig.create(topic)
        denied = rig.launch(*flags, "--sasl", "PLAIN", env=secret)
        assert denied.process.wait(200) == 1
        assert "Kafka denied access" in denied.log

        needs = {topics.points: [READ], topics.control: [READ], topics.state: [READ, WRITE]}
        for topic in topics.all:
            grant(rig, ResourceType.TOPIC, topic, *needs.get(topic, [WRITE]))
        for group in (topics.points_group, topics.control_group):
            grant(rig, ResourceType.GROUP, group, READ)
        service = rig.serve(*flags, "--sasl", "SCRAM-SHA-512", "--sasl-password-file", tmp_path / "password")
        rig.publish(10)
        assert rig.query().seen == 10
        until(lambda: rig.read(topics.state)[0])

        for topic, operation in [(topics.points, WRITE), (topics.control, WRITE), (topics.replies, READ)]:
            grant(rig, ResourceType.TOPIC, topic, operation)
        published = farflung("publish", tmp_path / "points.jsonl", *rig.flags, *flags, "--sasl", "PLAIN", env=secret)
        assert published.returncode == 0, published.stderr
        queried = farflung("query", "--json", *rig.flags, *flags, "--sasl", "SCRAM-SHA-256", env=secret)
        assert json.loads(queried.stdout)["seen"] == 11
        assert service.stop() == 0
        assert PASSWORD not in denied.log + service.log + published.stderr + queried.stderr


@CLIENTS
def test_a_client_certificate_is_an_identity_with_its_own_rights(secured, tmp_path, client):
    with Rig(secured[0], tmp_path) as rig:
        for topic, operation in [(rig.topics.points, WRITE), (rig.topics.solutions, READ)]:
            grant(rig, ResourceType.TOPIC, rig.create(topic).name, operation)
        rig.producer.write(rig.topics.solutions, [Outgoing(b"default", b'{"status": "ok", "seen": 7}')])
        with Client(name=rig.connection.name, client=client, **secured[2]) as app:
            app.delete(["a1"])
            assert next(app.follow()).seen == 7
            assert app._admin.cleanup_policy(rig.topics.points) is None
        assert [record.key for record in rig.read(rig.topics.points)[0]] == [b"a1"]


def test_a_missing_or_mismatched_client_certificate_is_named(secured):
    brokers, authority, certificate, key = secured[2].values()
    for flags, status, says in [
        ([], 1, "TLS"),
        (["--tls-key", key], 2, "--tls-key needs --tls-cert"),
        (["--tls-cert", certificate, "--tls-key", authority.with_suffix(".key")], 2, "cannot be loaded"),
    ]:
        done = farflung("query", "--brokers", brokers, "--tls-ca", authority, *flags)
        assert (done.returncode, says in done.stderr) == (status, True), done.stderr


def test_a_wrong_password_is_named_but_not_shown(secured):
    done = farflung("query", *secured[1], "--sasl", "PLAIN", env={"FARFLUNG_SASL_PASSWORD": "hunter2"})
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert "the SASL user and password" in done.stderr
    assert "hunter2" not in done.stderr


def test_a_certificate_that_is_not_trusted_is_refused(secured):
    done = farflung("query", *secured[1][:2], "--tls")
    assert done.returncode == 1
    assert "certificate verify failed" in done.stderr
