"""What a service measures and maximizes when a request does not say."""

import json

import pandas as pd
import pytest

import farflung as ff
from tests.support.service import until

FIJI = [(179.9, -16.8), (-179.9, -16.8)]  # 21 km apart


@pytest.mark.parametrize("vector", ["lon,lat", "geometry.coordinates"])
def test_places_are_on_the_globe_and_a_summary_made_on_the_plane_is_rebuilt(rig, vector):
    problem = ["--k", 2, "--vector", vector]
    plane = rig.serve("--metric", "euclidean", "--dim", 2, problem=problem)
    places = ({"id": str(lon), "lon": lon, "lat": lat, "geometry": {"coordinates": [lon, lat]}} for lon, lat in FIJI)
    rig.send(rig.topics.points, *places)
    assert rig.query().value == pytest.approx(359.8)
    assert plane.stop() == 0

    assert "--metric euclidean" in rig.serve(problem=problem).log
    assert rig.query().value == pytest.approx(21.3, abs=0.1)


@pytest.mark.parametrize(("flags", "objective", "value"), [([], "min", 3), (["--objective", "sum"], "sum", 40)])
def test_the_objective_of_the_service_is_that_of_requests_http_and_solutions(rig, flags, objective, value):
    service = rig.serve(*flags, problem=["--k", 4, "--dim", 1])
    rig.send(rig.topics.points, *({"id": n, "vector": [x]} for n, x in enumerate([0, 0, 10, 10, 3, 5, 7])))
    assert (rig.query().objective, rig.query().value, service.solution()["value"]) == (objective, value, value)
    assert (rig.query(objective="min").value, rig.query(objective="sum").value) == (3, 40)
    until(lambda: value in [json.loads(record.value).get("value") for record in rig.read(rig.topics.solutions)[0]])


def test_gower_needs_the_ranges_and_then_measures_the_messages_fields(rig):
    problem = ["--k", 2, "--metric", "gower", "--vector", "age,sex"]
    assert "--ranges age=0..100" in rig.launch(problem=problem, name="refused").refusal()
    service = rig.serve(problem=[*problem, "--ranges", "age=0..100"])
    rows = [("a", 20, "f"), ("b", 30, "f"), ("c", 70, "m")]
    rig.send(rig.topics.points, *(dict(zip(("id", "age", "sex"), row, strict=True)) for row in rows))
    reply = service.solution()
    assert ([point["id"] for point in reply["points"]], reply["value"]) == (["a", "c"], 0.75)


def test_history_must_have_the_services_scales_and_order_of_columns(rig):
    history, file = ff.StreamCoreset(2, "gower"), rig.folder / "history"
    rows = pd.DataFrame({"id": ["a"], "age": [20], "sex": ["f"], "job": ["cook"]})
    history.update(rows, ranges={"age": (0, 100)})
    file.write_bytes(history.to_bytes())

    def launch(vector, ranges):
        return rig.launch(
            "--start-from", file, "--vector", vector, "--ranges", ranges, problem=["--k", 2, "--metric", "gower"]
        )

    assert "measures age=0..100, sex=category, job=category, but" in launch("age,sex,job", "age=0..80").refusal()
    assert "Pass --vector age,sex,job" in launch("age,job,sex", "age=0..100").refusal()
    service = launch("age,sex,job", "age=0..100").ready()
    rig.send(rig.topics.points, {"id": "b", "age": 70, "sex": "m", "job": "cook"})
    assert service.solution()["value"] == pytest.approx((0.5 + 1) / 3)
