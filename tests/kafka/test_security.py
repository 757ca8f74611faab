"""TLS, SASL and ACLs, against a real broker that demands them."""

import json
import os
import socket
import ssl
import time
from base64 import urlsafe_b64decode, urlsafe_b64encode
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import pytest
from kafka import KafkaAdminClient
from kafka.admin import ACL, ACLOperation, ACLPermissionType, ResourcePattern, ResourceType, ScramMechanism
from kafka.admin import ACLResourcePatternType as Pattern
from kafka.admin import UserScramCredentialUpsertion as ScramUser

from farflung.broker.local import LocalBroker, free_port
from farflung.kafka.client import Client
from farflung.kafka.cluster import Cluster
from farflung.kafka.connection import Connection
from farflung.kafka.errors import BrokerError, UnavailableError
from farflung.kafka.http import request_json
from farflung.kafka.tls import tls_context
from farflung.kafka.tokens import TokenSource
from farflung.messages.record import Outgoing
from tests.support.https import basic, self_signed, serving
from tests.support.programs import needs
from tests.support.service import Rig, farflung, overridden, point, until

PASSWORD = "correct-horse-battery"
READ, WRITE = ACLOperation.READ, ACLOperation.WRITE
CLIENTS = pytest.mark.parametrize("client", ["kafka-python", "confluent"])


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
        "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256,SCRAM-SHA-512,OAUTHBEARER",
        # With no other validator, Kafka takes unsigned tokens, but does check when they expire.
        "listener.name.sasl_ssl.oauthbearer.sasl.jaas.config": (
            f'{security}.oauthbearer.OAuthBearerLoginModule required unsecuredLoginStringClaim_sub="broker";'
        ),
        "listener.name.sasl_ssl.oauthbearer.connections.max.reauth.ms": "3600000",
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


def grant(rig, kind, name, *operations, pattern=Pattern.LITERAL):
    resource = ResourcePattern(kind, name, pattern)
    acls = [ACL("User:app", "*", one, ACLPermissionType.ALLOW, resource) for one in operations]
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
        assert "Set its cleanup.policy to compact" in rig.launch(*flags, "--sasl", "PLAIN", env=secret).refusal()
        assert rig.admin.try_to_set(topics.state, {"cleanup.policy": "compact"})
        if client == "confluent":  # without the right, the service assumes the worst
            for topic in (topics.points, topics.state):
                grant(rig, ResourceType.TOPIC, topic, ACLOperation.DESCRIBE_CONFIGS)
        service = rig.serve(*flags, "--sasl", "SCRAM-SHA-512", "--sasl-password-file", tmp_path / "password")
        assert ("Grant DescribeConfigs" in service.log) == (client != "confluent")
        rig.publish(10)
        assert rig.query().seen == 10
        until(lambda: rig.read(topics.state)[0])

        for topic, operation in [(topics.points, WRITE), (topics.control, WRITE), (topics.replies, READ)]:
            grant(rig, ResourceType.TOPIC, topic, operation)
        published = farflung(
            "publish", tmp_path / "points.jsonl", *overridden(rig.flags, flags), "--sasl", "PLAIN", env=secret
        )
        assert published.returncode == 0, published.stderr
        queried = farflung("query", "--json", *overridden(rig.flags, flags), "--sasl", "SCRAM-SHA-256", env=secret)
        assert json.loads(queried.stdout)["seen"] == 11
        assert service.stop() == 0
        assert PASSWORD not in denied.log + service.log + published.stderr + queried.stderr


@CLIENTS
def test_groups_a_change_of_settings_and_a_backup_need_only_the_documented_rights(secured, tmp_path, client):
    flags, secret = [*secured[1], "--client", client, "--sasl", "PLAIN"], {"FARFLUNG_SASL_PASSWORD": PASSWORD}
    with Rig(secured[0], tmp_path) as rig:
        topics = rig.topics
        for topic in topics.all:
            rig.create(topic, **({"cleanup_policy": "compact"} if topic == topics.state else {}))
            rights = [READ] if topic in (topics.points, topics.control) else [WRITE]
            grant(rig, ResourceType.TOPIC, topic, *rights, *[READ] * (topic in (topics.state, topics.solutions)))
        grant(rig, ResourceType.GROUP, rig.connection.name, READ)
        grant(rig, ResourceType.GROUP, f"{rig.connection.name}.", READ, pattern=Pattern.PREFIXED)
        rig.send(topics.points, *(point(n) | {"shop": n % 2} for n in range(40)))

        def pushed_sizes():
            latest = {record.key: record.value for record in rig.read(topics.solutions)[0]}
            return [len(json.loads(reply)["points"]) for reply in latest.values()]

        for k in (3, 5):
            service = rig.serve(*flags, "--group-by", "shop", "--k", k, env=secret)
            until(lambda k=k: pushed_sizes() == [k] * 3)
            assert service.stop() == 0
        saved = farflung("backup", tmp_path / "backup", *overridden(rig.flags, flags), env=secret)
        assert "Saved 2 checkpoints" in saved.stderr


@CLIENTS
def test_the_system_may_vouch_for_the_broker_and_one_file_may_hold_certificate_and_key(secured, tmp_path, client):
    brokers, authority, certificate, key = secured[2].values()
    (tmp_path / "both.pem").write_text(certificate.read_text() + key.read_text())
    (tmp_path / "a.jsonl").write_text('{"id": "a1", "vector": [1, 2]}\n')
    with Rig(secured[0], tmp_path, client) as rig:
        grant(rig, ResourceType.TOPIC, rig.create(rig.topics.points).name, WRITE)
        flags = overridden(rig.flags, ["--brokers", brokers, "--tls", "--tls-cert", tmp_path / "both.pem"])
        flags += ["--tls-ca", authority] * (client == "confluent")  # it looks only in the system's usual places
        done = farflung("publish", tmp_path / "a.jsonl", *flags, env={"SSL_CERT_FILE": str(authority)})
        assert done.returncode == 0, done.stderr
        assert len(rig.read(rig.topics.points)[0]) == 1


@CLIENTS
def test_a_client_certificate_is_an_identity_with_its_own_rights(secured, tmp_path, client):
    with Rig(secured[0], tmp_path) as rig:
        for topic, operation in [(rig.topics.points, WRITE), (rig.topics.solutions, READ)]:
            grant(rig, ResourceType.TOPIC, rig.create(topic).name, operation)
        rig.producer.write(rig.topics.solutions, [Outgoing(b"default", b'{"status": "ok", "seen": 7}')])
        with Client(name=rig.connection.name, client=client, **secured[2]) as app:
            app.delete(["a1"])
            assert next(app.follow()).seen == 7
            assert app._admin.settings(rig.topics.points) == {}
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


def first_words(server, certificate, key):
    """What the next client says over TLS. Nothing, if it breaks off."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate, key)
    with server:  # or the client's next try would wait for an answer
        connection, _ = server.accept()
    with connection, suppress(OSError), context.wrap_socket(connection, server_side=True) as secure:
        return secure.recv(1)
    return b""


@CLIENTS
@pytest.mark.external
@pytest.mark.parametrize("fault", [None, "chain", "name"])
def test_neither_client_speaks_to_a_broker_whose_chain_or_name_is_wrong(tmp_path, client, fault):
    own = self_signed(tmp_path, "broker", host="DNS:other.example" if fault == "name" else "IP:127.0.0.1")
    trusted = self_signed(tmp_path, "stranger")[0] if fault == "chain" else own[0]
    brief = "bootstrap_timeout_ms=1000" if client == "kafka-python" else None
    with socket.create_server(("127.0.0.1", 0)) as server, ThreadPoolExecutor(1) as broker:
        server.settimeout(60)
        address, heard = f"127.0.0.1:{server.getsockname()[1]}", broker.submit(first_words, server, *own)
        cluster = Cluster(Connection(brokers=address, client=client, tls_ca=trusted, client_settings=brief))
        with suppress(BrokerError), closing(cluster.producer(in_order=True)):
            heard.result()
        assert bool(heard.result()) == (fault is None)


@pytest.mark.external
def test_a_broker_that_never_answers_the_handshake_is_given_up_on(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as frozen:
        address, trusted = f"127.0.0.1:{frozen.getsockname()[1]}", self_signed(tmp_path, "broker")[0]
        done = farflung("query", "--brokers", address, "--tls-ca", trusted, "--wait", 1)
    assert (done.returncode, "Cannot reach Kafka" in done.stderr) == (1, True), done.stderr


TOKEN_SECONDS = 6


class Tokens:
    """Imitates OAuth's token endpoint."""

    def __init__(self):
        self.expiries, self.is_away = [], False

    def __call__(self, path, headers, body):
        if self.is_away:
            return 503, {}
        if headers["Authorization"] != basic("app", PASSWORD) or body != b"grant_type=client_credentials&scope=kafka":
            return 401, {"error": "invalid_client"}
        self.expiries.append(time.time() + TOKEN_SECONDS)
        parts = [{"alg": "none"}, {"sub": "app", "exp": self.expiries[-1]}]
        token = "".join(urlsafe_b64encode(json.dumps(part).encode()).decode().rstrip("=") + "." for part in parts)
        return 200, {"access_token": token, "token_type": "Bearer", "expires_in": TOKEN_SECONDS}


@CLIENTS
def test_oauth_tokens_are_renewed_also_after_their_source_was_away(secured, tmp_path, client):
    tokens, (certificate, key) = Tokens(), self_signed(tmp_path, "tokens")
    with Rig(secured[0], tmp_path) as rig, serving(tokens, certificate, key) as url:
        for topic in rig.topics.all:
            grant(rig, ResourceType.TOPIC, rig.create(topic).name, ACLOperation.ALL)
        for group in (rig.topics.points_group, rig.topics.control_group):
            grant(rig, ResourceType.GROUP, group, READ)
        flags = [*secured[1], "--client", client, "--sasl", "OAUTHBEARER", "--oauth-token-url", url]
        flags += ["--oauth-ca", certificate, "--oauth-scope", "kafka", "--oauth-extensions", "cluster=a1"]
        refused = farflung("query", *flags, env={"FARFLUNG_SASL_PASSWORD": "hunter2"})
        assert (refused.returncode, "refused a token (invalid_client)" in refused.stderr) == (1, True)
        service = rig.serve(*flags, env={"FARFLUNG_SASL_PASSWORD": PASSWORD})
        tokens.is_away = True
        until(lambda: not service.metric("farflung_broker_reachable"))
        assert time.time() > max(tokens.expiries)
        tokens.is_away = False
        rig.publish(10)
        assert rig.query().seen == 10
        until(lambda: service.metric("farflung_broker_reachable"))
        assert service.stop() == 0
        assert not any(secret in service.log + refused.stderr for secret in (PASSWORD, "hunter2", "eyJ", "Traceback"))


def test_a_token_for_msk_is_signed_with_the_usual_aws_credentials(monkeypatch, tmp_path):
    """With AWS's own signer, which needs no network. No cluster checks the token."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"):
        monkeypatch.setenv(name, str(tmp_path / "none"))
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "dummy")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "dummy")
    connection = Connection(sasl="AWS_MSK_IAM", aws_region="eu-west-1")
    token = TokenSource(connection).current()
    assert "X-Amz-Credential=dummy%2F" in (signed := urlsafe_b64decode(token.value + "==").decode())
    assert ("%2Feu-west-1%2Fkafka-cluster" in signed, connection.protocol) == (True, "SASL_SSL")
    assert time.time() < token.expires_at <= time.time() + 901


def test_an_old_token_serves_while_it_lasts_if_no_new_one_can_be_had(monkeypatch):
    tokens, now = Tokens(), time.time()
    with serving(tokens) as url:
        login = {"sasl_user": "app", "sasl_password": PASSWORD, "oauth_scope": "kafka"}
        source = TokenSource(Connection(sasl="OAUTHBEARER", oauth_token_url=url, **login))
        monkeypatch.setattr(time, "time", lambda: now)
        first = source.current()
        assert (source.current(), len(tokens.expiries)) == (first, 1)
        tokens.is_away, now = True, now + 0.9 * TOKEN_SECONDS
        assert source.current() == first
        now += TOKEN_SECONDS
        with pytest.raises(UnavailableError, match="gave no token"):
            source.current()


def test_a_token_is_renewed_once_half_of_its_life_has_passed(monkeypatch):
    tokens, start, granted = Tokens(), time.time(), []
    with serving(tokens) as url:
        login = {"sasl_user": "app", "sasl_password": PASSWORD, "oauth_scope": "kafka"}
        source = TokenSource(Connection(sasl="OAUTHBEARER", oauth_token_url=url, **login))
        for share in (0, 0.49, 0.51):
            monkeypatch.setattr(time, "time", lambda share=share: start + share * TOKEN_SECONDS)
            source.current()
            granted.append(len(tokens.expiries))
    assert granted == [1, 1, 2]


@pytest.mark.external
def test_an_authority_without_key_usage_is_trusted_but_chain_and_name_are_checked(tmp_path, monkeypatch):
    def as_from_python_3_13(create=ssl.create_default_context, **files):
        context = create(**files)
        context.verify_flags |= ssl.VERIFY_X509_STRICT | ssl.VERIFY_X509_PARTIAL_CHAIN
        return context

    monkeypatch.setattr(ssl, "create_default_context", as_from_python_3_13)
    (authority, authority_key), (stranger, _) = self_signed(tmp_path, "authority"), self_signed(tmp_path, "stranger")
    issued = self_signed(tmp_path, "server", "-CA", authority, "-CAkey", authority_key)
    with serving(lambda *_: (200, {}), *issued) as url:
        assert request_json(url, tls_context("--tls", authority), None) == (200, {})
        for address, context, says in [
            (url, ssl.create_default_context(cafile=authority), "key usage"),
            (url, tls_context("--tls", stranger), "certificate verify failed"),
            (url.replace("127.0.0.1", "localhost"), tls_context("--tls", authority), "mismatch"),
        ]:
            with pytest.raises(OSError, match=says):
                request_json(address, context, None)
