"""`--quota`."""

from collections import Counter
from pathlib import Path

import pytest

ROWS = [(row, row**1.5, "fm"[row > 5], f"{row % 3}.0", "a|b" if row > 20 else "c" * (row % 2)) for row in range(24)]


@pytest.fixture(autouse=True)
def _panel(_in_own_folder):
    Path("panel.csv").write_text("id,x,sex,Age,tags\n" + "".join(",".join(map(str, row)) + "\n" for row in ROWS))


def used(reply):
    return Counter(label for point in reply["points"] for label in point["categories"])


def test_caps_ranges_shares_and_lists_hold_together(select):
    counts = used(
        select("panel.csv --k 8 --quota sex:proportional --quota age:2..3,0=2 --quota tags:1,c=5.. --json").reply
    )
    assert [counts[label] for label in ("sex=f", "sex=m", "age=0", "age=1", "age=2")] == [2, 6, 2, 3, 3]
    assert (counts["tags=c"] >= 5, counts["tags=a"] == counts["tags=b"] <= 1) == (True, True)


def test_each_group_has_its_own_quotas(select):
    groups = select("panel.csv --k 3 --quota age:1 --quota tags:2 --group-by sex --json").reply["groups"]
    assert [[used(group)[f"age={age}"] for age in range(3)] for group in groups] == [[1, 1, 1]] * 2


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--quota sex", "Write outlet:2"),
        ("--quota sex:two", "Write outlet:2"),
        ("--quota sex:1 --quota sex:2", "twice"),
        ("--quota gender:2", 'no column "gender" for --quota'),
        ("--quota sex:2 --cap 1", "takes the place of"),
        ("--quota sex:w=1", 'no row has the category "sex=w"'),
        ("--quota sex:f=7.. --quota age:4", "together: sex=f at least 7 (of 6)."),
    ],
)
def test_a_mistake_is_named(select, flags, words):
    assert words in select(f"panel.csv --k 8 {flags}").err


def test_the_picks_are_tallied_so_that_empty_cells_and_unbanded_numbers_show(select):
    sexes = ["f", "f", "m", "", "F"] * 2
    Path("people.csv").write_text("x,sex,age\n" + "".join(f"{n},{sex},{20 + n}\n" for n, sex in enumerate(sexes)))
    said = select("people.csv --vector x --k 10 --quota sex:4 --quota age:4").err
    by_sex, by_age = (line for line in said.splitlines() if line.startswith("Picks by"))
    assert by_sex == "Picks by sex: f (4), m (2), empty (2), F (2)."
    assert by_age.endswith("27 (1), and 2 more. Each value counts on its own.")
