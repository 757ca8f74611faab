"""The alerts and the dashboard, with a real Prometheus that scrapes a real service."""

import json
import math
import re
import subprocess
from datetime import datetime
from pathlib import Path
from urllib.parse import urlencode

import pytest
import yaml

from farflung.broker.local import free_port
from tests.support.programs import needs
from tests.support.service import Rig, http_get, until

DEPLOY = Path(__file__).parents[2] / "deploy"
PROMETHEUS = DEPLOY / "prometheus"
[GROUP] = yaml.safe_load((PROMETHEUS / "alerts.yml").read_text())["groups"]
DASHBOARD = json.loads((DEPLOY / "grafana" / "dashboards" / "farflung.json").read_text())

pytestmark = pytest.mark.external


def promtool(*arguments, **options):
    done = subprocess.run([needs("promtool"), *arguments], capture_output=True, text=True, **options)
    return done.returncode, done.stdout + done.stderr


@pytest.fixture(scope="module")
def service(brokers, tmp_path_factory):
    with Rig(brokers, tmp_path_factory.mktemp("monitored")) as rig:
        service = rig.serve("--log-format", "json")
        rig.publish(100)
        rig.send(rig.topics.points, b"not JSON")
        assert service.solution()["seen"] == 100
        yield service


@pytest.fixture
def prometheus(service, tmp_path):
    """Compose's configuration, but quicker and aimed at this service. Gives a way to ask its API."""
    config = yaml.safe_load((PROMETHEUS / "prometheus.yml").read_text())
    config["global"] = {"scrape_interval": "500ms", "evaluation_interval": "500ms"}
    config["rule_files"] = [str(PROMETHEUS / name) for name in config["rule_files"]]
    config["scrape_configs"][0]["static_configs"] = [{"targets": [service.http]}]
    (tmp_path / "prometheus.yml").write_text(yaml.safe_dump(config))
    address = f"127.0.0.1:{free_port()}"
    flags = ["--config.file=prometheus.yml", "--storage.tsdb.path=data", f"--web.listen-address={address}"]

    def ask(path, **parameters):
        status, body = http_get(address, f"/api/v1/{path}?{urlencode(parameters)}")
        assert status == 200, body
        return json.loads(body)["data"]

    with subprocess.Popen([needs("prometheus"), *flags], cwd=tmp_path) as process:
        try:
            until(lambda: http_get(address, "/-/ready")[0] == 200)
            yield ask
        finally:
            process.kill()


def test_each_alert_has_a_case_in_which_it_fires_and_says_what_to_do():
    for check in (("check", "config", "prometheus.yml"), ("test", "rules", "alerts.test.yml")):
        status, output = promtool(*check, cwd=PROMETHEUS)
        assert status == 0, output
    tests = yaml.safe_load((PROMETHEUS / "alerts.test.yml").read_text())["tests"]
    fired = {case["alertname"] for test in tests for case in test["alert_rule_test"] if case.get("exp_alerts")}
    assert fired == {rule["alert"] for rule in GROUP["rules"]}
    manual = (DEPLOY.parent / "docs" / "operations" / "monitoring.md").read_text()
    assert [rule["alert"] for rule in GROUP["rules"] if rule["annotations"]["action"] not in manual] == []


def test_the_metrics_pass_promtool_and_include_all_that_the_alerts_read(service):
    metrics = service.get("/metrics")[1]
    assert promtool("check", "metrics", input=metrics) == (0, "")
    read = {name for rule in GROUP["rules"] for name in re.findall(r"farflung_\w+", rule["expr"])}
    assert read <= set(re.findall(r"^\w+", metrics, re.MULTILINE))


def test_every_query_of_the_dashboard_gets_data(service, prometheus):
    [job] = [one["query"] for one in DASHBOARD["templating"]["list"] if one["name"] == "job"]
    metric, label = re.fullmatch(r"label_values\((\w+), (\w+)\)", job).groups()
    [name] = until(lambda: prometheus(f"label/{label}/values", **{"match[]": metric}))
    queries = [target["expr"] for panel in DASHBOARD["panels"] for target in panel["targets"]]
    assert len(queries) >= len(DASHBOARD["panels"]) > 0

    def has_data(query):
        service.solution()  # so that there are replies to time
        found = prometheus("query", query=query.replace("$job", name).replace("$__rate_interval", "1m"))["result"]
        return found and all(math.isfinite(float(series["value"][1])) for series in found)

    for query in queries:
        print(query)
        until(lambda query=query: has_data(query), 30)


def test_a_json_log_holds_only_json_and_tells_of_rejects(service):
    events = [json.loads(line) for line in service.log.splitlines()]
    assert all(datetime.fromisoformat(event["time"]).tzinfo for event in events)
    assert [event["level"] for event in events if "Rejected offset 100" in event["message"]] == ["warning"]
