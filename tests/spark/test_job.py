"""The library and the command on real Spark, with executors in processes of their own."""

import json
import subprocess
import sys
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import typer
from pyspark import TaskContext
from pyspark.ml.linalg import Vectors
from pyspark.sql import Row
from pyspark.sql import functions as sql
from scipy.spatial.distance import pdist

import farflung as ff
from farflung.cli import make_app
from farflung.spark import select
from farflung.spark.mounted import MountedFiles
from farflung.spark.parquet import read_parquet
from farflung.spark.session import session
from farflung.spark.tree import FAN_IN
from tests.support.programs import needs
from tests.support.service import farflung

pytestmark = pytest.mark.xdist_group("spark")

SMALL = {"clusters": 4, "block_size": 32, "contenders": 2}
COUNT = 600
VECTORS = np.random.default_rng(0).normal(size=(COUNT, 4))
KINDS = [f"kind {n % 7}" for n in range(COUNT)]


@pytest.fixture(scope="module")
def spark():
    needs("java")
    settings = {
        "spark.sql.execution.arrow.maxRecordsPerBatch": "50",
        "spark.sql.shuffle.partitions": "2",
        "spark.locality.wait": "0",
        # The jobs are too short for Java's optimizing compiler to pay.
        "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC",
        "spark.executor.extraJavaOptions": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC",
    }
    with session("local-cluster[2,1,1024]", settings) as spark:
        yield spark


@pytest.fixture
def frame(spark):
    """Makes a frame of these columns, whose partitions are runs of its rows."""

    def frame(partitions, **columns):
        spark.conf.set("spark.sql.leafNodeDefaultParallelism", partitions)
        return spark.createDataFrame(pa.table(columns))

    yield frame
    spark.conf.unset("spark.sql.leafNodeDefaultParallelism")


@pytest.fixture
def command(spark, monkeypatch, capsys):
    """Runs `farflung spark` on the shared session, and gives the reply and the standard error."""
    monkeypatch.setattr("farflung.spark.session.session", lambda master: nullcontext(spark))

    def command(*arguments):
        typer.main.get_command(make_app()).main(["spark", *map(str, arguments), "--json"], standalone_mode=False)
        out, err = capsys.readouterr()
        return json.loads(out), err

    return command


def plain(selection):
    return ff.Answer(**{name: value for name, value in vars(selection).items() if name in ff.Answer.__annotations__})


def test_one_partition_gives_the_answer_of_select(frame):
    ids, scores = [f"it's `{n}`\\" for n in range(COUNT)], np.linspace(0, 1, COUNT)
    rows = frame(3, **{"the.id": ids, "vector": VECTORS.tolist(), "kind": KINDS, "worth": scores})
    options = {"matroid": ff.Partition(cap=1), "relevance": 0.2, **SMALL}
    options |= {"include": [ids[5]], "exclude": ids[-20:]}
    answer = select(rows, 5, id="the.id", category="kind", score="worth", partitions=1, **options)
    expected = ff.select(VECTORS, 5, ids=ids, categories=KINDS, scores=scores, method="stream", **options)
    assert replace(plain(answer), upper_bound=None) == replace(expected, upper_bound=None)
    assert ids[5] in answer.ids
    assert answer.kept < COUNT / 4


def test_a_tree_of_two_levels_counts_once_a_task_that_failed_and_its_tighter_bound_holds(frame, tmp_path):
    def failing_once(batches):
        for number, batch in enumerate(batches):
            task = TaskContext.get()
            if (task.partitionId(), number) == (3, 1) and "vector" in batch.schema.names:
                with (tmp_path / "attempts").open("a") as attempts:
                    print(task.attemptNumber(), file=attempts)
                if task.attemptNumber() == 0:
                    raise RuntimeError("the disk is on fire")
            yield batch

    rows = frame(FAN_IN + 1, id=range(COUNT), vector=VECTORS.tolist())
    flaky = select(rows.mapInArrow(failing_once, rows.schema), 5, **SMALL)
    tight = select(rows, 5, tighten=True, **SMALL)
    assert (tmp_path / "attempts").read_text().split()[:2] == ["0", "1"]
    assert (flaky.seen, flaky.ids) == (COUNT, tight.ids)
    assert ff.select(VECTORS, 5, method="full").value <= tight.upper_bound < flaky.upper_bound


def test_ml_vectors_may_be_dense_sparse_or_null_and_positions_serve_as_ids(spark):
    vectors = [Vectors.dense(1, 1, 0), None, Vectors.sparse(3, {2: 9}), Vectors.sparse(4, {0: 99})]
    vectors += [Vectors.dense(1, 0, 1), Vectors.sparse(3, {0: 7})]
    rows = spark.createDataFrame(list(zip(vectors, "abcdef", strict=True)), ["features", "note"])
    answer = select(rows, 2, vector="features", skip_bad_rows=True)
    assert (answer.ids, answer.value, answer.seen, answer.skipped) == ([2, 5], pytest.approx(130**0.5), 4, 2)
    assert answer.rows().collect() == [Row(features=vectors[2], note="c"), Row(features=vectors[5], note="f")]


def test_a_row_that_another_partition_replaces_is_not_chosen(frame):
    # The second partition drops its own row 0, so no merge ever sees both.
    places = [1000.0, *np.linspace(0, 1, 199), *np.linspace(0, 1, 199), 0.5]
    rows = frame(2, id=[*range(399), 0], x=places)
    answer = select(rows, 2, id="id", vector="x", clusters=2, block_size=20, contenders=1)
    assert (len(answer.ids), answer.seen) == (2, 400)
    assert answer.vectors.max() <= 1
    with pytest.raises(ff.InputError, match=r'id="none".*id="id"'):
        select(rows, 2, vector="x")


@pytest.mark.parametrize(("vector", "kind", "cause"), [([1.0], "a", "has 1 number"), ([0.0, 0.0], None, "category")])
def test_a_bad_row_is_named_by_its_id_in_one_line(frame, vector, kind, cause):
    rows = frame(2, id=["a", "b", "c"], vector=[[0.0, 1.0], [1.0, 0.0], vector], category=["a", "b", kind])
    with pytest.raises(ff.InputError, match=f"^The row with the id 'c': .*{cause}.*skip_bad_rows=True..$"):
        select(rows, 2, matroid=ff.Partition(cap=1))


def test_empty_partitions_add_nothing_and_an_empty_frame_gives_an_empty_answer(spark):
    rows = spark.range(0, 40, numPartitions=4).withColumn("x", sql.col("id") * 2.0)
    answer = select(rows.where("id between 12 and 18"), 2, vector=["x", "x"], method="sequential")
    assert (sorted(answer.ids), answer.seen) == ([12, 18], 7)
    nothing = select(rows.limit(0), 2, vector="x")
    assert (nothing.status, nothing.ids, nothing.seen, nothing.rows().count()) == ("partial", [], 0, 0)


def test_functions_reach_the_executors(frame):
    rows = frame(2, id=range(10), x=np.arange(10.0))
    no_nine = ff.Oracle(lambda ids: 9 not in ids)
    answer = select(rows, 2, lambda a, b: abs(a[0] - b[0]) ** 0.5, vector="x", matroid=no_nine, block_size=4)
    assert (sorted(answer.ids), answer.value) == ([0, 8], pytest.approx(8**0.5))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "full"}, "search the rows on the driver"),
        ({"method": "auto"}, "search the rows on the driver"),
        ({"metric": "precomputed"}, "cannot be split"),
        ({"metric": "haversine"}, "2 numbers, not 1"),
        ({"matroid": ff.Partition(cap=1)}, "need categories"),
        ({"category": "kimd"}, 'no column "kimd"'),
        ({"partitions": 0}, "at least 1"),
    ],
)
def test_what_cannot_work_is_refused_before_the_pass(frame, options, message):
    with pytest.raises(ff.InputError, match=message):
        select(frame(1, id=[1], vector=[[1.0]]), 1, **options)


def test_the_command_reads_float16_and_saves_a_summary_of_every_row_with_payloads(command, tmp_path):
    float16_columns = VECTORS.astype(np.float16)
    vectors = pa.FixedSizeListArray.from_arrays(pa.array(float16_columns.ravel()), 4)
    table = pa.table(
        {"id": range(COUNT), "vector": vectors, "category": KINDS, "note": [f"n{n}" for n in range(COUNT)]}
    )
    pq.write_to_dataset(table, tmp_path / "my rows", max_rows_per_file=250, row_group_size=50)
    larger = KINDS[:5]  # these have 86 rows, which is a little over one in seven, and the others 85
    shares = ff.Quotas(at_least=dict.fromkeys(larger, 1), at_most=dict.fromkeys(larger, 2) | {"*": 1})
    best = ff.select(float16_columns, 7, categories=KINDS, matroid=shares, method="full")

    flags = ["--k", 7, "--caps", "proportional", "--exclude", best.ids[0], "--save", tmp_path / "saved"]
    reply, _ = command(tmp_path / "my rows", *flags)
    assert best.ids[0] not in [point["id"] for point in reply["points"]]
    assert all(point["payload"] == {"note": f"n{point['id']}"} for point in reply["points"])

    saved = ff.StreamCoreset.from_bytes((tmp_path / "saved").read_bytes()).solve()
    assert (saved.seen, saved.value) == (COUNT, pytest.approx(best.value))
    assert [json.loads(payload) for payload in saved.payloads] == [{"note": f"n{n}"} for n in saved.ids]
    assert sorted(file.name for file in tmp_path.iterdir()) == ["my rows", "saved"]


def test_tasks_share_out_every_row_group_once_and_in_order(spark, tmp_path):
    for name, ids in {"a": range(70), "b": range(70, 70), "c": range(70, 1000)}.items():
        pq.write_table(pa.table({"id": pa.array(ids, pa.int64())}), tmp_path / f"{name}.parquet", row_group_size=30)
    files = MountedFiles.of(scan := read_parquet(spark, str(tmp_path)), ["id"])
    for count in (1, 3, 50):
        tasks = [pa.record_batch({"id": range(count)})]
        assert pa.concat_batches(replace(files, task_count=count).read(tasks))["id"].to_pylist() == list(range(1000))
    assert MountedFiles.of(scan, ["id", "year"]) is None


def test_the_command_counts_skipped_rows_and_refuses_what_it_cannot_read_or_save(command, tmp_path):
    pq.write_table(pa.table({"x": [[0.0], None, [5.0], [np.nan], [2.0]]}), file := tmp_path / "rows.parquet")
    reply, err = command(file, "--k", 2, "--vector", "x", "--skip-bad-rows")
    assert [point["id"] for point in reply["points"]] == [0, 2]
    assert err.endswith("Skipped 2 bad rows.\n")
    for arguments, message in [
        ([tmp_path / "absent"], "Path does not exist"),
        ([__file__], "Parquet"),
        ([file, "--save", tmp_path / "saved"], "--save needs the ids"),
        ([file, "--save", tmp_path / "absent" / "saved"], "cannot be written"),
    ]:
        with pytest.raises(ff.InputError, match=f"^.*{message}.*$"):
            command(*arguments, "--k", 2, "--vector", "x")
    assert list(tmp_path.iterdir()) == [file]


def test_without_java_or_the_extra_the_command_says_what_to_install(tmp_path):
    done = farflung("spark", "rows", "--k", 2, env={"JAVA_HOME": str(tmp_path)})
    assert (done.returncode, done.stderr.count("\n"), "Java 17" in done.stderr) == (1, 1, True)
    without = "import sys; sys.modules['pyspark'] = None; from farflung.cli import main; main()"
    done = subprocess.run([sys.executable, "-c", without, "spark", "rows", "--k", "2"], capture_output=True, text=True)
    assert (done.returncode, done.stderr.count("\n"), "pip install '.[spark]'" in done.stderr) == (2, 1, True)


@pytest.mark.parametrize(
    "reordered",
    [
        lambda rows: rows.orderBy(sql.desc("n")),
        lambda rows: rows.groupBy("n").agg(sql.first("vector").alias("vector")),
        lambda rows: rows.repartition(3).orderBy(sql.rand()),
    ],
    ids=["sorted", "grouped", "shuffled"],
)
def test_without_ids_the_rows_are_those_chosen_whatever_reordered_the_frame(spark, frame, reordered):
    vectors = np.random.default_rng(1).normal(size=(3000, 2))
    spark.conf.set("spark.sql.adaptive.coalescePartitions.enabled", "false")
    try:
        answer = select(reordered(frame(3, n=range(3000), vector=vectors.tolist())), 4, **SMALL)
        rows = answer.rows().collect()
    finally:
        spark.conf.unset("spark.sql.adaptive.coalescePartitions.enabled")
    assert [row["vector"] for row in rows] == answer.vectors.tolist() == vectors[[row["n"] for row in rows]].tolist()


def test_greedy_on_one_partition_is_the_librarys(frame):
    points = frame(1, id=range(COUNT), vector=list(VECTORS))
    for k, options in [(0.25, {"objective": "min"}), (40, {"objective": "sum"}), (None, {"min_distance": 1})]:
        answer, alone = select(points, k, method="greedy", **options), ff.select(VECTORS, k, method="greedy", **options)
        assert (answer.ids, answer.gaps) == (alone.ids, pytest.approx(alone.gaps))
        assert (answer.seen, answer.upper_bound, answer.status) == (COUNT, None, "ok")


def test_greedy_in_a_tree_keeps_the_quotas_and_the_steering(frame):
    points = frame(FAN_IN + 2, id=range(COUNT), vector=list(VECTORS), category=KINDS)
    options = {"matroid": ff.Partition(cap=4), "objective": "min", "method": "greedy", "include": [300]}
    options |= {"exclude": [0, 1], "avoid": VECTORS[2:4]}
    answer, alone = select(points, 28, **options), ff.select(VECTORS, 28, categories=KINDS, **options)
    assert (answer.ids[0], {0, 1, 2, 3} & set(answer.ids)) == (300, set())
    assert sorted(KINDS[row] for row in answer.ids) == sorted(KINDS[:28])
    assert answer.value == pytest.approx(pdist(VECTORS[answer.ids]).min())
    assert answer.value > 0.8 * alone.value
    assert [row.id for row in answer.rows().collect()] == answer.ids


@pytest.mark.parametrize("method", ["stream", "greedy"])
def test_the_command_takes_bits_and_ranks(command, tmp_path, method):
    ones = np.random.default_rng(0).random((200, 64)) < 0.3
    ids = [*range(199), 0]  # the last row replaces the first
    pq.write_table(pa.table({"id": ids, "fp": list(map(bytes, np.packbits(ones, axis=1)))}), tmp_path / "bits.parquet")
    reply, _ = command(tmp_path / "bits.parquet", "--bits", "--id", "id", "--k", "5%", "--ranked", "--method", method)
    picked = ones[[point["id"] or 199 for point in reply["points"]]]
    assert (len(picked), reply["value"]) == (10, pytest.approx(pdist(picked, "jaccard").min()))
    assert reply["points"][1]["gap"] == pytest.approx(pdist(picked[:2], "jaccard")[0])


def test_a_filter_keeps_positions_and_passes_over_bad_rows_and_later_rows_that_it_drops(frame):
    kept = np.flatnonzero((np.arange(COUNT) >= 300) & (np.array(KINDS) != "kind 1"))
    vectors = [[1.0] if n < 300 else vector for n, vector in enumerate(VECTORS.tolist())]
    rows = frame(2, vector=vectors, about=[{"n": n} for n in range(COUNT)], kind=KINDS)
    with pytest.warns(UserWarning, match='No row has "kind 9" in "kind"'):
        answer = select(rows, 0.02, where=["about.n>=300", "kind!=kind 1,kind 9"], method="greedy", objective="min")
    expected = ff.select(VECTORS[kept], 0.02, ids=kept, method="greedy", objective="min")
    assert (answer.ids, answer.seen) == (expected.ids, len(kept))
    rows = frame(1, id=[1, 2, 1], vector=[[0.0], [1.0], [5.0]], kind=["a, b", None, "c"])
    assert [row.vector for row in select(rows, 2, where={"kind": ["a, b", None]}).rows().collect()] == [[0], [1]]


def test_each_group_gets_the_answer_of_select_for_its_rows_and_has_ids_of_its_own(frame):
    ids, kinds = np.arange(COUNT) // 7, [*KINDS[:-1], None]
    rows = frame(2, id=ids, vector=VECTORS.tolist(), kind=kinds, n=range(COUNT))
    options = {"method": "auto", "ranked": True, "exclude": [3], "outliers": 0.05}
    with pytest.raises(ff.InputError, match='with the id 85: "kind" is empty'):
        select(rows, 3, group_by="kind")
    found = select(rows, 0.04, group_by="kind", where="n>=14", skip_bad_rows=True, partitions=2, **options)
    assert (found.groups, found.skipped) == ([{"kind": f"kind {n}"} for n in range(7)], 1)
    for first, (_, answer) in enumerate(found):
        own = np.arange(14 + first, COUNT - 1, 7)
        expected = ff.select(VECTORS[own], 0.04, ids=ids[own], **options)
        assert (answer, answer.vectors.tolist()) == (expected, expected.vectors.tolist())
    picks = [7 * one + first for first, answer in enumerate(found.answers) for one in answer.ids]
    assert [row.n for row in found.rows().collect()] == picks


def test_the_command_filters_and_groups_as_select_does(command, tmp_path, capsys):
    days = np.datetime64("2024-02-27") + np.arange(COUNT) % 5
    table = {"id": range(COUNT), "vector": VECTORS.tolist(), "category": KINDS, "day": days, "n": range(COUNT)}
    pq.write_table(pa.table(table), path := tmp_path / "rows.parquet")
    flags = [str(path), "--k", "8", "--method", "stream", "--where", "day>=2024-02-29", "--caps", "proportional"]
    for more, fields in ((["--group-by", "day"], ["groups"]), ([], ["points", "value", "seen"])):
        reply, said = command(*flags, *more)
        make_app()(["select", *flags, *more, "--json"], standalone_mode=False)
        expected = json.loads(capsys.readouterr().out)
        assert [reply[name] for name in fields] == [expected[name] for name in fields]
        assert "600 read, 240 filtered out" in said
    assert command(path, "--k", 3, "--where", "n<0")[0]["message"] == "No row matches n<0."


@pytest.mark.parametrize("method", ["stream", "greedy"])
def test_junk_that_fills_a_partition_is_left_out_counted_and_listed(spark, command, tmp_path, method):
    vectors, folder = np.random.default_rng(0).normal(size=(2000, 8)), tmp_path / "rows"
    vectors[:10] *= 50
    folder.mkdir()
    for name, rows in (("a", range(10, 2000)), ("b", range(10))):  # the second starts in the second task's share
        pq.write_table(pa.table({"id": rows, "vector": vectors[rows].tolist()}), folder / f"{name}.parquet")
    assert MountedFiles.of(read_parquet(spark, str(folder)), ["id"]).task_count == 2
    saving = ["--save", tmp_path / "summary"] * (method == "stream")
    flags = ["--k", 25, "--outliers", 0.02, "--include", 0, "--method", method, *saving]
    reply, said = command(folder, *flags)
    assert {point["id"] for point in reply["points"]} & set(range(10)) == {0}
    assert set(range(1, 10)) <= set(reply["outliers"])
    assert f"Outliers left out: {len(reply['outliers'])}. " in said
    if saving:
        saved = ff.StreamCoreset.from_bytes((tmp_path / "summary").read_bytes())
        saved.update(vectors[:10] + 1, ids=range(2000, 2010))
        assert all(10 <= one < 2000 for one in saved.solve().ids)


def test_medoids_stand_for_the_weights_of_all_partitions(frame):
    vectors, weights = VECTORS + 30 * (np.arange(COUNT) >= 400)[:, None], 1.0 + 5 * (np.arange(COUNT) >= 400)
    rows = frame(3, id=np.arange(COUNT), vector=vectors.tolist(), people=weights, note=KINDS)
    whole = select(rows, 2, objective="medoids", weight="people", **SMALL)
    assert (sorted(whole.ids), sorted(whole.counts)) == (
        ff.select(vectors, 2, objective="medoids", weights=weights).ids,
        [400, 1200],
    )
    sampled = select(rows, 2, objective="medoids", weight="people", sample=200, **SMALL)
    assert (sorted(sampled.counts), sampled.value_exact) == (pytest.approx([400, 1200], rel=0.3), False)
    assert sampled.summary().solve(objective="center").payloads[0].startswith('{"note"')
    with pytest.raises(ff.InputError, match="For medoids, choose stream"):
        select(rows, 2, objective="medoids", method="greedy")


@pytest.mark.parametrize("gap", [None, 50.0])
def test_gower_has_the_ranges_of_the_whole_frame_and_a_bound_if_there_is_no_gap(frame, gap):
    columns = {"id": list(range(60)), "age": [gap, *(n**2 / 10 for n in range(59))], "kind": KINDS[:60]}
    found, expected = select(frame(3, **columns), 3, "gower"), ff.select(pa.table(columns), 3, "gower")
    assert (found.value, found.upper_bound is None) == (pytest.approx(expected.value), gap is None)


def test_a_saved_summary_knows_the_order_of_its_columns(command, tmp_path):
    pq.write_table(pa.table({"id": [0, 1], "a": [0, 5], "b": [0, 1]}), tmp_path / "rows")
    command(tmp_path / "rows", "--k", 2, "--save", tmp_path / "saved")
    summary = ff.StreamCoreset.from_bytes((tmp_path / "saved").read_bytes())
    summary.update(pa.table({"b": [0], "a": [90]}), ids=[2])
    assert summary.solve().vectors.tolist() == [[0, 0], [90, 0]]


def test_a_summary_under_gower_keeps_the_frames_ranges_and_takes_later_gaps(command, spark, tmp_path):
    pq.write_table(
        pa.table({"id": range(COUNT), "age": np.linspace(10, 90, COUNT), "kind": ["a"] * COUNT}),
        rows := tmp_path / "rows",
    )
    command(rows, "--k", 3, "--metric", "gower", "--save", tmp_path / "saved")
    later = pa.table({"id": [-1, -2], "age": [None, 50.0], "kind": ["b", "a"]})
    found = select(spark.read.parquet(str(rows)), 3, "gower", **SMALL)
    for saved in ((tmp_path / "saved").read_bytes(), found.summary().to_bytes()):
        summary = ff.StreamCoreset.from_bytes(saved)
        with pytest.raises(ff.InputError, match=r"measures age=10\.\.90, kind=category, but"):
            summary.update(later, ranges={"age": (0, 100)})
        summary.update(later, ranges={"age": (10, 90)})
        assert (sorted(summary.solve().ids), summary.solve().upper_bound) == ([-1, 0, COUNT - 1], None)


def test_quotas_on_several_columns_hold(frame):
    rows = frame(3, id=np.arange(COUNT), vector=VECTORS.tolist(), kind=KINDS, side=(VECTORS[:, 0] > 1).tolist())
    found = select(rows, 14, quotas={"kind": "proportional", "side": ff.Partition(cap=7)}, **SMALL)
    assert (len(found.ids), (found.vectors[:, 0] > 1).sum()) == (14, 7)
    assert set(np.bincount(np.array(found.ids) % 7)) <= {1, 2, 3}
