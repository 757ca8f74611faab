"""Through Spark Connect, on a server that is taken to refuse what serverless Databricks does."""

import json
import subprocess
import sys
from itertools import combinations

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy.spatial.distance import pdist

from farflung.broker.local import free_port
from tests.support.programs import needs
from tests.support.service import farflung

pytestmark = pytest.mark.xdist_group("spark")

SERVER = """
import sys
from farflung.spark.session import session

settings = {
    "spark.plugins": "org.apache.spark.sql.connect.SparkConnectPlugin",
    "spark.connect.grpc.binding.address": "127.0.0.1",
    "spark.connect.grpc.binding.port": sys.argv[1],
    "spark.sql.shuffle.partitions": "2",
    "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC",
}
with session("local[1]", settings):
    print("ready", flush=True)
    sys.stdin.read()
"""
# In a process of its own, since PySpark keeps to one kind of session.
CLIENT = """
import sys, warnings
from pyspark.errors import AnalysisException
from pyspark.sql.connect.dataframe import DataFrame
from farflung.spark import select
from farflung.spark.session import session

def refuse(*arguments, **options):
    raise AnalysisException("[NOT_SUPPORTED_WITH_SERVERLESS] PERSIST TABLE is not supported on serverless compute.")

DataFrame.persist = DataFrame.cache = DataFrame.checkpoint = DataFrame.localCheckpoint = refuse
with session(sys.argv[1]) as spark, warnings.catch_warnings(record=True) as told:
    frame = spark.read.parquet(sys.argv[2]).withColumnRenamed("id", "n").repartition(2)
    print(sorted(row.n for row in select(frame, 3, objective="sum").rows().collect()))
    assert any("ids are hashes" in str(one.message) for one in told)
"""
VECTORS = np.random.default_rng(0).normal(size=(30, 3))
BEST = list(max(combinations(range(30), 3), key=lambda rows: pdist(VECTORS[list(rows)]).sum()))


@pytest.fixture(scope="module")
def remote():
    needs("java")
    port = free_port()
    with subprocess.Popen(
        [sys.executable, "-c", SERVER, str(port)], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as server:
        assert server.stdout.readline() == b"ready\n"
        yield f"sc://127.0.0.1:{port}"


@pytest.fixture
def file(tmp_path):
    pq.write_table(pa.table({"id": range(30), "vector": VECTORS.tolist()}), tmp_path / "rows.parquet")
    return str(tmp_path / "rows.parquet")


def test_a_frame_without_ids_gives_its_rows_where_nothing_may_be_persisted(remote, file):
    assert json.loads(subprocess.check_output([sys.executable, "-c", CLIENT, remote, file])) == BEST


def test_the_command_runs_on_a_remote_session_and_refuses_a_missing_file_in_one_line(remote, file):
    done = farflung("spark", file, "--master", remote, "--k", 3, "--objective", "sum", "--json")
    assert sorted(point["id"] for point in json.loads(done.stdout)["points"]) == BEST
    done = farflung("spark", f"{file}.absent", "--master", remote, "--k", 3)
    assert (done.returncode, done.stderr.count("\n"), "does not exist" in done.stderr) == (2, 1, True)


def test_a_delta_table_is_refused_on_a_remote_session(remote, tmp_path):
    pq.write_table(pa.table({"vector": VECTORS.tolist()}), tmp_path / "0.parquet")
    (tmp_path / "_delta_log").mkdir()
    (tmp_path / "_delta_log" / "0.json").write_text("{}")
    assert "table of Delta Lake" in farflung("spark", tmp_path, "--master", remote, "--k", 3).stderr


def test_the_command_filters_and_groups_on_a_remote_session(remote, tmp_path):
    path, shops = tmp_path / "shops.parquet", np.arange(30) % 3
    pq.write_table(pa.table({"vector": VECTORS.tolist(), "shop": shops, "n": range(30)}), path)
    flags = ["--k", 3, "--objective", "sum", "--where", "shop!=1", "--group-by", "shop", "--json"]
    done = farflung("spark", path, "--master", remote, *flags)
    for shop, reply in zip((0, 2), json.loads(done.stdout)["groups"], strict=True):
        best = max(combinations(range(shop, 30, 3), 3), key=lambda rows: pdist(VECTORS[list(rows)]).sum())
        assert [(point["id"], point["payload"]) for point in reply["points"]] == [(n, {"n": n}) for n in best]
