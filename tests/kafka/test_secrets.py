"""Where a password may go, and that no refusal shows one. Nothing here reaches beyond loopback."""

import json
import traceback

import pytest
from pydantic import ValidationError

import farflung as ff
from farflung.broker.local import free_port
from farflung.cli import make_app
from farflung.cli.configuration import ServeOptions
from farflung.kafka.cluster import Cluster
from farflung.kafka.connection import Connection, RegistrySettings, read_secret
from farflung.kafka.drivers.overrides import for_librdkafka
from farflung.kafka.http import request_json
from farflung.kafka.tls import tls_context
from tests.support.service import farflung, on_both_clients

LOGIN = {"sasl": "SCRAM-SHA-512", "sasl_user": "app", "sasl_password": "hunter2"}
OAUTH = LOGIN | {"sasl": "OAUTHBEARER", "oauth_token_url": "https://login.example/token"}


@pytest.mark.parametrize(
    ("settings", "flag"),
    [
        (LOGIN | {"brokers": "kafka.example:9092"}, "--brokers"),
        (LOGIN | {"brokers": "localhost:9092, localhost.example:9092", "sasl": "PLAIN"}, "--brokers"),
        (OAUTH | {"brokers": "kafka.example:9092"}, "--brokers"),
        (OAUTH | {"tls": True, "oauth_token_url": "http://login.example/token"}, "--oauth-token-url"),
    ],
)
def test_a_login_goes_to_another_host_unencrypted_only_if_asked_for(settings, flag):
    with pytest.raises(ff.InputError, match=f"^{flag} names another host.*--login-without-tls"):
        Connection(**settings).credentials()
    assert Connection(**settings, login_without_tls=True).credentials() == ("app", "hunter2")


def test_tls_loopback_and_no_login_need_no_permission():
    assert Connection(**OAUTH, brokers="kafka.example:9093", tls=True).protocol == "SASL_SSL"
    assert Connection(**LOGIN, brokers="LocalHost:1,127.0.0.2:1,[::1]:1").protocol == "SASL_PLAINTEXT"
    assert Connection(brokers="kafka.example:9092").protocol == "PLAINTEXT"


def test_a_login_goes_to_a_registry_on_another_host_unencrypted_only_if_asked_for(tmp_path):
    """With such a k, no service could start even if the login were let through."""
    flags = ["serve", "--k", 0, "--schema-registry", "http://registry.example"]
    for more, is_refused in [
        ([], False),
        (["--registry-user", "app"], True),
        (["--registry-user", "app", "--login-without-tls"], False),
    ]:
        done = farflung(*flags, *more, cwd=tmp_path)
        assert (done.returncode, done.stderr.count("\n")) == (2, 1)
        assert done.stderr.startswith("--schema-registry names another host") == is_refused
    for url in ("https://registry.example", "http://localhost:8081"):
        assert RegistrySettings(schema_registry=url, registry_user="app").schema_registry == url


def told(raised):
    """All that a program which did not catch it would print, but for the lines of source."""
    return "".join(line for line in traceback.format_exception(raised.value) if not line.startswith("  File"))


SECRET_FILES = "sasl_password_file registry_password_file http_token_file tls_cert tls_key registry_cert registry_key"
MISPLACED = [
    ("schema_registry", "https://app:hunter2@127.0.0.1"),
    ("oauth_token_url", "https://127.0.0.1/token?client_secret=hunter2"),
    ("brokers", "app:hunter2@127.0.0.1:1"),
    ("brokers", "sasl_ssl://app:hunter2@127.0.0.1:1"),
    *((name, "hunter2" * 50) for name in SECRET_FILES.split()),
    *(
        (name, ["hunter2"])
        for name in ("client_settings", "oauth_extensions", "sasl_password", "registry_password", "http_token")
    ),
]


@pytest.fixture(scope="module")
def app():
    return make_app(["serve", "query"])


@pytest.mark.parametrize(("name", "value"), MISPLACED, ids=[name for name, _ in MISPLACED])
def test_a_refused_setting_that_may_hold_a_secret_is_named_but_not_shown(app, tmp_path, monkeypatch, name, value):
    monkeypatch.setattr("farflung.cli.serve.start_logging", lambda _: pytest.fail("the setting was accepted"))
    flag, file = "--" + name.replace("_", "-"), tmp_path / "settings.toml"
    file.write_text(f"{name} = {json.dumps(value)}")
    ways = [(["--config", str(file)], "")]
    if isinstance(value, str):
        ways += [([flag, value], ""), ([], value)]
    for flags, variable in ways:
        monkeypatch.setenv(f"FARFLUNG_{name.upper()}", variable)
        with pytest.raises(ff.InputError, match=f"^{flag}: ") as raised:
            app(["serve", "--k", "2", *flags])
        assert "hunter2" not in told(raised)
    with pytest.raises(ValidationError, match=name) as raised:
        ServeOptions(k=2, **{name: value})
    assert "hunter2" not in told(raised)
    if name in Connection.model_fields:
        with pytest.raises(ff.InputError, match=name) as raised:
            ff.Client(**{name: value})
        assert "hunter2" not in told(raised)


def test_the_demo_refuses_brokers_with_a_password_in_one_line():
    done = farflung("demo", "--brokers", "app:hunter2@127.0.0.1:1")
    assert (done.returncode, done.stderr.count("\n"), "hunter2" in done.stderr) == (2, 1, False)


def test_the_rest_of_an_unquoted_value_is_not_shown(app):
    with pytest.raises(ff.InputError, match="Put quotes around") as raised:
        app(["query", "--client-settings", "client.rack=a,", "sasl.password=hunter2"])
    assert "hunter2" not in told(raised)


@on_both_clients
@pytest.mark.parametrize(
    ("settings", "says"),
    [
        ("compression.type=gzip;sasl.password=hunter2", "entry 1 runs on"),
        ("client.rack=a,security.protocol=SASL_SSL\nsasl_plain_password = hunter2", "entry 2 runs on"),
        ("sasl.password:hunter2==", "entry 1 does not begin"),
        ("ssl.key.password=a,hunter2=b", "entry 2 may be the rest"),
        ("proxy_url=app_1:hunter2@127.0.0.1:1", "entry 1 is no proxy's URL"),
        ("proxy_url=socks5://127.0.0.1:hunter2/a@127.0.0.1:1", "entry 1 is no proxy's URL"),
    ],
)
def test_a_secret_that_strays_in_the_client_settings_reaches_no_library(client, settings, says):
    with pytest.raises(ff.InputError, match=says) as raised:
        Cluster(Connection(brokers=f"127.0.0.1:{free_port()}", client=client, client_settings=settings)).producer()
    assert "hunter2" not in told(raised)


def test_secrets_in_their_proper_places_pass_unchanged():
    given = {
        "retries": "3",
        "sasl.password": "a,b; my.secret=c==",
        "ssl.key.location": "/run/secrets/key.pem",
        "sasl.username": "app@example",
        "proxy.url": "socks5://app:a%2Fb!@127.0.0.1:1",
    }
    assert for_librdkafka(Connection(client_settings=",".join(map("=".join, given.items())))) == given


def test_a_secrets_file_that_is_not_text_is_refused_without_its_bytes(tmp_path):
    (tmp_path / "password").write_bytes(b"hunter2\xff")
    with pytest.raises(ff.InputError, match="is not text") as raised:
        read_secret(None, tmp_path / "password")
    assert raised.value.__context__ is None


def test_a_malformed_proxy_is_not_shown(monkeypatch):
    monkeypatch.setenv("http_proxy", "http:/app:hunter2@127.0.0.1:1")
    monkeypatch.setattr("farflung.kafka.http.is_loopback", lambda _: False)  # loopback needs no proxy
    with pytest.raises(OSError, match="proxy") as raised:
        request_json(f"http://127.0.0.1:{free_port()}", tls_context("--tls", None), None)
    assert "hunter2" not in told(raised)
