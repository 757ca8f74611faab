"""The commands of the guides, as they stand there."""

import re
import shlex
import sys
from contextlib import redirect_stderr
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.spatial import KDTree

from farflung.cli import make_app
from tests.support.service import overridden
from tests.support.transcripts import steps

ROOT = Path(__file__).parent.parent.parent
SAME_STORY = [{"n01", "n02", "n03"}, {"n04", "n05"}, {"n06", "n07"}, {"n08", "n09"}]
SAME_COMPLAINT = [{"T01", "T02", "T03", "T04"}, {"T08", "T09", "T10"}, {"T13", "T14", "T15"}, {"T18", "T19"}]


def guide(name):
    return (ROOT / "docs" / "guides" / f"{name}.md").read_text()


def commands(name):
    lines = re.findall(
        r"^(?:\$ )?farflung ((?:select|dedupe|evaluate|serve|publish|query) .+)",
        guide(name).replace("\\\n", ""),
        re.MULTILINE,
    )
    return [shlex.split(line) for line in lines]


@pytest.fixture
def run(tmp_path, capsys):
    for folder in ("docs", "service"):
        (tmp_path / folder).symlink_to(ROOT / folder)

    shown = {
        tuple(shlex.split(step.command)[1:]): step
        for file in (ROOT / "docs" / "guides").glob("*.md")
        for step in steps(file.read_text())
    }

    def run(arguments):
        """If a guide shows what the command prints, that is checked too."""
        with redirect_stderr(sys.stdout):
            make_app()(arguments, standalone_mode=False)
        output = capsys.readouterr().out
        if step := shown.get(tuple(arguments)):
            assert step.matches(output), output
        return output

    return run


def test_a_news_front_page(run, rig):
    select, by_topic, serve, publish, query = commands("front-page")
    rig.serve(problem=serve[1 : serve.index("--name")])
    run(overridden(publish, rig.flags))
    headlines = pd.read_csv("docs/examples/headlines.csv", index_col="id")
    for table in (run(select), run(overridden(query, rig.flags)), run(by_topic)):
        page = headlines.loc[re.findall(r"^n\d\d", table, re.MULTILINE)]
        assert (len(page), page.outlet.value_counts().max()) == (6, 2)
        assert [len(story & set(page.index)) for story in SAME_STORY] == [1, 1, 1, 1]
        assert page.score.min() > 0.5
        assert all(title in table for title in page.title)
    assert page.topic.value_counts().max() == 2


def test_a_balanced_panel(run):
    for command in commands("panel"):
        run(command)
    panel, survey = pd.read_csv("panel.csv"), pd.read_csv("docs/examples/survey.csv")
    assert (set(panel.sex.value_counts()), set(panel.age.value_counts())) == ({6}, {4})
    assert (panel.region.value_counts() - survey.region.value_counts() / 10).abs().max() < 1


def test_a_batch_to_label(run):
    for command in commands("training-subset")[2:]:
        run(command)
    first, second = pd.read_excel("batch-1.xlsx"), pd.read_csv("batch-2.csv")
    assert list(first) == list(second) == ["id", "product", "subject", "body"]
    assert (len(first), len(second), first["product"].value_counts().max()) == (6, 8, 2)
    assert all(len(same & set(batch.id)) == 1 for same in SAME_COMPLAINT for batch in (first, second))
    assert ((second["product"] == "api").sum() >= 2, {"T01", "T08", "T13"} - set(second.id)) == (True, set())


def test_a_summary_of_the_tickets(run):
    for command in commands("summarizing"):
        run(command)
    assert [len(same & set(pd.read_csv("typical.csv").id)) for same in SAME_COMPLAINT] == [1, 1, 1, 1]


def test_depots_for_a_population(run):
    assert "Brasília" in run(commands("sites")[1])


def test_sites_on_a_map(run):
    command, *_ = commands("sites")
    run(command)
    sites = pd.read_csv("sites.csv", keep_default_na=False)
    assert (len(sites), sites.country.nunique(), "Nairobi" in set(sites.name)) == (12, 12, True)
    lat, lon = np.radians([[*sites.lat, 51.51], [*sites.lon, -0.13]])
    places = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    assert 6371 * np.arccos(np.triu(places @ places.T, 1).max()) > 3000
    assert Path("sites.png").read_bytes().startswith(b"\x89PNG")


def test_a_screening_set(run):
    run(*commands("screening-set"))
    names = set(pd.read_csv("order.csv").name)
    assert len(names) == 6
    assert not names & {"salicylic acid", "methyl salicylate", "theophylline", "theobromine", "naproxen"}


def test_a_quarter_of_the_tickets(run):
    run(commands("training-subset")[0])
    assert set(pd.read_csv("nearest.csv").nearest) == set(pd.read_csv("subset.csv").id)


def test_a_tenth_of_a_training_set(run):
    labels = np.repeat(["cat", "dog", "owl"], [3000, 1500, 500])
    vectors = np.random.default_rng(0).normal(size=(5000, 32)).astype(np.float32)
    pd.DataFrame({"embedding": list(vectors), "label": labels}).to_parquet("train.parquet")
    run(commands("training-subset")[1])
    assert pd.read_parquet("subset.parquet").label.value_counts().to_dict() == {"cat": 300, "dog": 150, "owl": 50}
    assert pd.read_parquet("nearest.parquet").query("id == nearest")["count"].sum() == 5000


def test_thinning_sites(run):
    *_, command = commands("sites")
    run(command)
    kept, every = (on_the_globe(sites) for sites in (pd.read_csv("thinned.csv"), pd.read_parquet(command[1])))
    assert KDTree(kept).query(kept, 2)[0][:, 1].min() > 4.99999 > KDTree(kept).query(every)[0].max() - 1e-5


def on_the_globe(sites):
    lat, lon = np.radians([sites.lat, sites.lon])
    return 6371.0088 * np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def test_removing_duplicates_and_finding_leaks(run):
    trial, removal, leaks = commands("duplicates")
    run(trial)
    run(removal)
    kept = set(pd.read_csv("unique.csv").id)
    assert [len(story & kept) for story in SAME_STORY] == [1, 1, 1, 1]
    assert set(pd.read_csv("dropped.csv").id) == set.union(*SAME_STORY) - kept
    vectors = np.random.default_rng(0).normal(size=(600, 32))
    pd.DataFrame({"embedding": list(vectors[:500])}).to_parquet("train.parquet")
    pd.DataFrame({"embedding": list(vectors[497:] + 0.01)}).to_parquet("test.parquet")
    run(leaks)
    assert (pd.read_csv("leaks.csv").duplicate_of.tolist(), len(pd.read_parquet("clean.parquet"))) == (
        [497, 498, 499],
        100,
    )
