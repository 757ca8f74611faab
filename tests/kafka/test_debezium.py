"""docs/guides/debezium.md, with real PostgreSQL, pgvector, Debezium and Kafka Connect."""

import json
import math
import re
from itertools import combinations
from operator import itemgetter
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from farflung.messages.record import header
from tests.support.debezium import connect, postgres
from tests.support.service import until

DOCS = Path(__file__).parents[2] / "docs"
CONNECTOR = json.loads((DOCS / "examples" / "debezium.json").read_text())
K, DIM = 3, 768  # so long a vector is stored outside its row
FLATTENED = {
    "transforms": "flatten",
    "transforms.flatten.type": "io.debezium.transforms.ExtractNewRecordState",
    "transforms.flatten.delete.tombstone.handling.mode": "rewrite",
    "key.converter": "org.apache.kafka.connect.storage.StringConverter",
    "value.converter": "org.apache.kafka.connect.json.JsonConverter",
    "value.converter.schemas.enable": "false",
}


@pytest.fixture(scope="module")
def database(brokers, tmp_path_factory):
    folder = tmp_path_factory.mktemp("debezium")
    with postgres(folder) as database, connect(brokers, folder) as database.connect:
        database.run(f"""
            CREATE EXTENSION vector;
            SELECT setseed(0.5);
            CREATE FUNCTION numbers(count int = {DIM}) RETURNS real[] VOLATILE
                AS 'SELECT array_agg(random()) FROM generate_series(1, count)' LANGUAGE sql;
        """)
        yield database


class Table:
    """A table whose changes Debezium sends to a topic."""

    def __init__(self, database, rig, name, **settings):
        self.database, self.rig, self.name, prefix = database, rig, name, rig.connection.name
        self.topic = f"{prefix}.public.{name}"
        own = {
            "database.port": str(database.port),
            "table.include.list": f"public.{name}",
            "topic.prefix": prefix,
            "slot.name": name,
            "poll.interval.ms": "50",
        }
        database.connect.add({"name": name, "config": CONNECTOR["config"] | own | settings})
        until(lambda: rig.admin.describe(self.topic))

    def serve(self, *flags):
        problem = ["--k", K, "--cap", 2, "--category", "outlet", "--points-topic", self.topic, *flags]
        return self.rig.serve(problem=problem)

    def assert_answered(self, service, vector, point_id="id::text"):
        """The answer comes to be the best of all the table's triples that keep the quota."""
        rows = self.database.rows(f"SELECT {point_id} AS id, outlet, ({vector})::float8[] AS vector FROM {self.name}")
        feasible = [
            chosen
            for chosen in combinations(rows, min(K, len(rows)))
            if len(chosen) < K or len({row["outlet"] for row in chosen}) > 1
        ]
        values = [pdist(np.array([row["vector"] for row in chosen], ndmin=2)).sum() for chosen in feasible]
        best = {(row["id"], row["outlet"]) for row in feasible[np.argmax(values)]}

        def is_answered():
            self.database.connect.tasks(self.name)
            reply = service.solution("exact=true&objective=sum")
            chosen = {(str(point["id"]), *point["categories"]) for point in reply["points"]}
            return (reply["kept"], chosen, reply.get("value") or 0) == (len(rows), best, pytest.approx(max(values)))

        until(is_answered)
        return sorted(point for point, _ in best)

    def rejects(self):
        return [header(one, "farflung.reason").decode() for one in self.rig.read(self.rig.topics.rejects)[0]]


def test_the_recipe_follows_every_kind_of_change(database, rig):
    guide = (DOCS / "guides" / "debezium.md").read_text()
    create, identity = re.findall(r"^(?:CREATE|ALTER) TABLE.*?;", guide, re.M | re.S)
    database.run(f"{create} {identity} INSERT INTO articles SELECT n, n % 3, numbers() FROM generate_series(1, 12) n")
    table = Table(database, rig, "articles")
    service = table.serve("--dim", DIM, "--vector", "embedding")

    def after(sql):
        database.run(sql)
        return table.assert_answered(service, "embedding::real[]")

    after("")
    first, *_ = after("INSERT INTO articles SELECT n, n % 3, numbers() FROM generate_series(13, 18) n")
    first, *_ = after(f"UPDATE articles SET embedding = array_fill(0.5, ARRAY[{DIM}]) WHERE id = {first}")
    first, *_ = after(f"UPDATE articles SET outlet = 'moved' WHERE id = {first}")
    assert service.stop() == 0
    service = table.serve("--dim", DIM, "--vector", "embedding")
    after(f"DELETE FROM articles WHERE id = {first}")
    assert after("TRUNCATE articles") == []
    first, *_ = after("INSERT INTO articles SELECT n, n % 3, numbers() FROM generate_series(1, 6) n")
    after(f"UPDATE articles SET outlet = 'full' WHERE id = {first}")
    first, *_ = after(f"UPDATE articles SET id = 99 WHERE id = {first}")
    database.run(f"UPDATE articles SET embedding = NULL WHERE id = {first}")
    until(lambda: service.solution()["kept"] == 5)
    assert table.rejects() == []


def test_an_update_that_leaves_its_vector_out_is_rejected(database, rig):
    database.run("""
        CREATE TABLE unseen (id int PRIMARY KEY, outlet text, embedding vector);
        INSERT INTO unseen VALUES (1, 'a', numbers());
    """)
    table = Table(database, rig, "unseen")
    table.serve("--dim", DIM, "--vector", "embedding")
    database.run("UPDATE unseen SET outlet = 'b' WHERE id = 1")
    until(lambda: "REPLICA IDENTITY FULL" in "".join(table.rejects()))
    assert json.loads(rig.read(table.topic)[0][-1].value)["payload"]["after"]["embedding"] is None


@pytest.mark.parametrize(
    ("name", "columns", "values", "as_array", "flags"),
    [
        ("sparse", "v sparsevec(5)", "(numbers(2) || '{0,0}' || numbers(1))::vector", "v::vector::real[]", (5, "v")),
        ("json", "v jsonb", "to_jsonb(numbers(4))", "v::text::vector::real[]", (4, "v")),
        ("numeric", "x numeric(9, 6), y numeric", "-90 * random(), 90 * random()", "ARRAY[x, y]", (2, "x,y")),
    ],
    ids=["sparsevec", "jsonb", "numeric"],
)
def test_other_columns(database, rig, name, columns, values, as_array, flags):
    name = f"of_{name}"
    insert = f"INSERT INTO {name} SELECT n, n % 3, {values} FROM generate_series"
    database.run(f"CREATE TABLE {name} (id int PRIMARY KEY, outlet text, {columns}); {insert}(1, 8) n")
    table = Table(database, rig, name)
    service = table.serve("--dim", flags[0], "--vector", flags[1])
    first, *_ = table.assert_answered(service, as_array)
    database.run(f"DELETE FROM {name} WHERE id = {first}; {insert}(9, 12) n")
    table.assert_answered(service, as_array)
    assert table.rejects() == []


def test_a_numeric_key_a_jsonb_list_a_long_payload_a_new_slug_and_a_place_set_to_null(database, rig):
    database.run("""
        CREATE TABLE sites (id numeric(9) PRIMARY KEY, slug text, outlet jsonb, x float8, y float8, payload bytea);
        ALTER TABLE sites ALTER payload SET STORAGE EXTERNAL;
        INSERT INTO sites SELECT n, 's' || n, '["a", "b"]', n, n, repeat('x', 3000)::bytea FROM generate_series(1, 3) n;
    """)
    table = Table(database, rig, "sites")
    problem = ["--k", K, "--category", "outlet", "--points-topic", table.topic, "--dim", 2, "--vector", "x,y"]

    def after(sql, expected):
        database.run(sql)
        until(lambda: {point["id"] for point in service.solution()["points"]} == expected)
        points, value = itemgetter("points", "value")(service.solution())
        assert value == pytest.approx(math.dist((9, 1), (3, 3)))
        assert {(*point["categories"], len(point["payload"])) for point in points} == {("a", "b", 4000)}

    service = rig.serve(problem=problem)
    after("UPDATE sites SET x = 9 WHERE id = 1; UPDATE sites SET y = NULL WHERE id = 2", {1, 3})
    assert service.stop() == 0
    service = rig.serve("--rebuild", problem=[*problem, "--id", "slug"])
    after("ALTER TABLE sites REPLICA IDENTITY FULL; UPDATE sites SET slug = 'new' WHERE id = 3", {"s1", "new"})
    assert table.rejects() == []


def test_flattened_rows_with_a_primary_key_of_two_columns(database, rig):
    database.run("""
        CREATE TABLE flat (tenant int, id int, outlet text, embedding vector, PRIMARY KEY (tenant, id));
        ALTER TABLE flat REPLICA IDENTITY FULL;
        INSERT INTO flat SELECT n % 2, n / 2, n % 3, numbers() FROM generate_series(0, 11) n;
    """)
    table = Table(database, rig, "flat", **FLATTENED)
    service = table.serve("--dim", DIM, "--vector", "embedding")
    point_id = """format('{"tenant":%s,"id":%s}', tenant, id)"""
    first, *_ = table.assert_answered(service, "embedding::real[]", point_id)
    for change in ("UPDATE flat SET outlet = 'moved'", "DELETE FROM flat"):
        database.run(f"{change} WHERE {point_id} = '{first}'")
        first, *_ = table.assert_answered(service, "embedding::real[]", point_id)
    assert table.rejects() == []
