import gc
import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
gc.set_threshold(50_000)  # as the commands do

from collections import defaultdict
from contextlib import ExitStack
from itertools import count
from pathlib import Path

import pytest

pytest.register_assert_rewrite("tests.support")
from hypothesis import HealthCheck, settings

from farflung.broker.local import any_kafka
from tests.support.service import Rig

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--quick", action="store_true", help="no outside programs or slow tests, and a seventh of each sweep"
    )


def pytest_configure(config):
    """The processes of a parallel run share one broker."""
    needs_broker = not config.getoption("quick")
    if needs_broker and config.getoption("numprocesses", None) and "FARFLUNG_TEST_BROKERS" not in os.environ:
        stack = ExitStack()
        config.add_cleanup(stack.close)
        os.environ["FARFLUNG_TEST_BROKERS"] = stack.enter_context(any_kafka(None, print))


@pytest.fixture(scope="session")
def data():
    if "FARFLUNG_DATA" not in os.environ:
        pytest.skip("FARFLUNG_DATA does not name the folder of real data")
    return Path(os.environ["FARFLUNG_DATA"])


@pytest.fixture(scope="session")
def brokers():
    with any_kafka(os.environ.get("FARFLUNG_TEST_BROKERS"), print) as address:
        yield address


@pytest.fixture
def client():
    """The Kafka client of the services that a test starts. `on_both_clients` varies it."""
    return "kafka-python"


@pytest.fixture
def rig(brokers, tmp_path, client):
    with Rig(brokers, tmp_path, client) as rig:
        yield rig


@pytest.fixture
def no_brief_search(monkeypatch):
    for surrogate in ("sum.Sum", "min.Min"):
        monkeypatch.setattr(f"farflung.core.objectives.{surrogate}.search_briefly", lambda *_, **__: None)


@pytest.fixture
def no_local_search(monkeypatch, no_brief_search):
    monkeypatch.setattr("farflung.core.search.strategy.Strategy.search_in_rounds", lambda _, c, rows, s, r: rows)


@pytest.fixture
def no_proof_unasked(monkeypatch):
    monkeypatch.setattr("farflung.core.thresholds.MAX_POINTS_PROVEN_UNASKED", 0)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Tests that share a costly fixture run in one process, so that it is made once."""
    for item in items:
        if {"brokers", "browser", "old", "remote", "secured", "spark"}.intersection(item.fixturenames):
            item.add_marker(pytest.mark.external)
        if "data" in item.fixturenames:
            item.add_marker(pytest.mark.slow)
        for name in {"database", "old", "secured", "service", "served", "browser"}.intersection(item.fixturenames):
            item.add_marker(pytest.mark.xdist_group(name))
    if config.getoption("quick"):
        cases = defaultdict(count)
        sampled = [one for one in items if not one.get_closest_marker("sweep") or not next(cases[one.originalname]) % 7]
        items[:] = [one for one in sampled if not any(map(one.get_closest_marker, ("external", "slow")))]
