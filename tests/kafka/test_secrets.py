"""Where a password may go. Nothing here connects to anything."""

import pytest

import farflung as ff
from farflung.kafka.connection import Connection, RegistrySettings
from tests.support.service import farflung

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
