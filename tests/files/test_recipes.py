"""The commands of docs/recipes.md, as they stand there."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.spatial import KDTree

from farflung.cli import make_app

ROOT = Path(__file__).parent.parent.parent
SAME_STORY = [{"n01", "n02", "n03"}, {"n04", "n05"}, {"n06", "n07"}, {"n08", "n09"}]
SAME_COMPLAINT = [{"T01", "T02", "T03", "T04"}, {"T08", "T09", "T10"}, {"T13", "T14", "T15"}, {"T18", "T19"}]


def commands(heading):
    section = (ROOT / "docs/recipes.md").read_text().partition(f"## {heading}\n")[2].partition("\n## ")[0]
    return [shlex.split(line) for line in re.findall(r"^farflung (.+)", section.replace("\\\n", ""), re.MULTILINE)]


@pytest.fixture
def run(tmp_path, capsys):
    for folder in ("docs", "service"):
        (tmp_path / folder).symlink_to(ROOT / folder)

    def run(arguments):
        make_app()(arguments, standalone_mode=False)
        return capsys.readouterr().out

    return run


def test_a_news_front_page(run, rig):
    select, serve, publish, query = commands("A news front page")
    rig.serve(problem=serve[1:-1])
    run(publish + rig.flags)
    headlines = pd.read_csv("docs/recipes/headlines.csv", index_col="id")
    for table in (run(select), run(query + rig.flags)):
        page = headlines.loc[re.findall(r"^n\d\d", table, re.MULTILINE)]
        assert (len(page), page.outlet.value_counts().max()) == (6, 2)
        assert [len(story & set(page.index)) for story in SAME_STORY] == [1, 1, 1, 1]
        assert page.score.min() > 0.5
        assert all(title in table for title in page.title)


def test_a_batch_to_label(run):
    for command in commands("A batch to label"):
        run(command)
    first, second = pd.read_excel("batch-1.xlsx"), pd.read_csv("batch-2.csv")
    assert list(first) == list(second) == ["id", "product", "subject", "body"]
    assert (len(first), len(second), first["product"].value_counts().max()) == (8, 8, 2)
    assert all(len(same & set(batch.id)) <= 1 for same in SAME_COMPLAINT for batch in (first, second))
    assert ((second["product"] == "api").sum() >= 2, {"T01", "T08", "T13"} & set(second.id)) == (True, set())


def test_sites_on_a_map(run):
    (command,) = commands("Sites on a map")
    run(command)
    sites = pd.read_csv("sites.csv", keep_default_na=False)
    assert (len(sites), sites.country.nunique(), "Nairobi" in set(sites.name)) == (12, 12, True)
    lat, lon = np.radians([[*sites.lat, 51.51], [*sites.lon, -0.13]])
    places = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    assert 6371 * np.arccos(np.triu(places @ places.T, 1).max()) > 3000
    assert Path("sites.png").read_bytes().startswith(b"\x89PNG")


def test_a_screening_set(run):
    run(*commands("A screening set"))
    names = set(pd.read_csv("order.csv").name)
    assert len(names) == 6
    assert not names & {"salicylic acid", "methyl salicylate", "theophylline", "theobromine", "naproxen"}


def test_a_tenth_of_a_training_set(run):
    labels = np.repeat(["cat", "dog", "owl"], [3000, 1500, 500])
    vectors = np.random.default_rng(0).normal(size=(5000, 32)).astype(np.float32)
    pd.DataFrame({"embedding": list(vectors), "label": labels}).to_parquet("train.parquet")
    run(*commands("A tenth of a training set"))
    assert pd.read_parquet("subset.parquet").label.value_counts().to_dict() == {"cat": 300, "dog": 150, "owl": 50}
    assert pd.read_parquet("nearest.parquet").query("id == nearest")["count"].sum() == 5000


def test_thinning_sites(run):
    (command,) = commands("Thinning sites to 5 km")
    run(command)
    kept, every = (on_the_globe(sites) for sites in (pd.read_csv("thinned.csv"), pd.read_parquet(command[1])))
    assert KDTree(kept).query(kept, 2)[0][:, 1].min() > 4.99999 > KDTree(kept).query(every)[0].max() - 1e-5


def on_the_globe(sites):
    lat, lon = np.radians([sites.lat, sites.lon])
    return 6371.0088 * np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
