"""The page in Chromium, where a pin cannot hold, a hand slips, or a question fails."""

import time

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.support.service import Rig, until
from tests.support.web import ids

LONG = "A sentence that goes on. " * 12 + "The end."
REGIONS = {"north": (60, 10), "south": (-30, 140)}


@pytest.fixture(scope="module")
def service(brokers, tmp_path_factory):
    """Forty places in each of two regions."""
    with Rig(brokers, tmp_path_factory.mktemp("page")) as rig:
        service = rig.serve("--group-by", "region,size", problem=["--k", 4, "--metric", "haversine", "--cap", 1])
        regions = np.repeat(list(REGIONS), 40).tolist()
        rig.client.publish(
            np.array([REGIONS[name] for name in regions]) + np.random.default_rng(0).normal(size=(80, 2)),
            [f"p{n}" for n in range(80)],
            [f"c{n % 8}" for n in range(80)],
            groups={"region": regions, "size": ["big"] * 80},
            payloads=[{"name": f"Place {n}", "text": LONG, "more": "word " * 8, "n": n} for n in range(80)],
        )
        assert service.solution()["seen"] == 80
        yield service


def steer(page, verb, point):
    page.get_by_label("A point's id").fill(point)
    page.locator("#by-id").get_by_role("button", name=verb).click()
    return ids(page)


def choose(page, text):
    """Enter follows at once, before the search has returned."""
    picker = page.get_by_role("combobox", name="Group")
    picker.click()
    expect(page.get_by_role("option")).to_have_count(3)
    page.route("**/groups?*", lambda route: (time.sleep(0.2), route.continue_()), times=1)
    picker.fill(text)
    picker.press("Enter")
    return picker


def test_a_pin_outlasts_its_points_place_in_the_summary_and_a_reload(brokers, tmp_path, visit):
    with Rig(brokers, tmp_path) as rig:
        service = rig.serve(problem=["--k", 3, "--dim", 2])
        rig.client.publish(np.random.default_rng(0).normal(size=(20, 2)), np.arange(20))
        page = visit(service.http)
        expect(page.locator("tbody tr")).to_have_count(3)
        assert "7" in steer(page, "Pin", "7")
        rig.client.publish(1000 * np.random.default_rng(1).normal(size=(20_000, 2)), 20 + np.arange(20_000))
        assert service.solution("wait_s=50&include=7")["status"] == "error"
        page.reload()
        expect(page.locator("#seen")).to_have_text("of 20,020 seen")
        assert (len(ids(page)), "7" in ids(page)) == (3, True)


def test_a_pin_holds_in_another_group(service, visit):
    page = visit(service.http)
    steer(page, "Pin", "p3")
    choose(page, "south")
    expect(page.locator("#seen")).to_have_text("of 40 seen")
    assert [one for one in ids(page) if int(one[1:]) < 40] == ["p3"]
    assert len(ids(page)) == 4


def test_a_pin_that_breaks_a_quota_is_named_as_its_chip_and_can_be_unpinned(service, visit):
    page = visit(service.http)
    steer(page, "Pin", "p3")
    picks = steer(page, "Pin", "p11")
    assert (len(picks), "p3" in picks, "p11" in picks) == (4, True, False)
    expect(page.locator("#unheld bdi")).to_have_text(page.locator("#steering bdi").last.text_content())
    page.locator("#unheld").get_by_role("button", name="Unpin").click()
    assert ids(page) == picks
    expect(page.locator("#unheld li")).to_have_count(0)
    expect(page.locator("#steering li")).to_have_count(1)


def test_a_double_click_bans_one_point(service, visit):
    page = visit(service.http)
    first = ids(page)[0]
    page.locator("tbody").get_by_role("button", name="Ban").first.hover()
    for count in (1, 2):
        page.mouse.down(click_count=count)
        page.mouse.up(click_count=count)
        assert first not in ids(page)
    expect(page.locator("#steering li")).to_have_count(1)


def test_rows_stay_still_under_the_pointer(brokers, tmp_path, visit):
    with Rig(brokers, tmp_path) as rig:
        service = rig.serve(problem=["--k", 2, "--dim", 1])
        rig.client.publish([[0], [1]], ["a", "b"])
        rows = (page := visit(service.http)).locator("tbody td.id")
        expect(rows).to_have_count(2)
        rows.first.hover()
        rig.client.publish([[-5], [5]], ["c", "d"])
        until(lambda: service.solution()["value"] == 10)
        with page.expect_response(lambda one: "selection" in one.url and one.json().get("value") == 10):
            expect(page.locator("#count")).to_contain_text("held still")
        assert sorted(ids(page)) == ["a", "b"]
        page.mouse.move(0, 0)
        until(lambda: sorted(ids(page)) == ["c", "d"])


def test_an_id_pasted_with_a_space_is_banned(service, visit):
    page = visit(service.http)
    first = ids(page)[0]
    assert first not in steer(page, "Ban", f"{first} ")


def test_the_picker_waits_for_its_search_reopens_finds_its_own_label_and_is_cleared_by_its_cross(service, visit):
    picker = choose(page := visit(service.http), "south")
    expect(picker).to_have_value("south · big")
    picker.click()
    expect(page.get_by_role("option")).to_have_count(3)
    picker.fill("south · bi")
    expect(page.get_by_role("option")).to_have_text(["south · big40 points"])
    box = picker.bounding_box()
    picker.click(position={"x": box["width"] - 16, "y": box["height"] / 2})
    expect(page.locator("#seen")).to_have_text("of 80 seen")
    assert "where" not in page.url


@pytest.mark.parametrize("width", [1280, 1536])
def test_no_button_covers_a_cell_and_a_long_text_opens_by_a_click(service, visit, width):
    page = visit(service.http, "?ranked=1", viewport={"width": width, "height": 800})
    ids(page)
    cells = page.locator("tbody tr").first.locator("td:visible")
    edges = np.ravel([(box["x"], box["x"] + box["width"]) for box in (cell.bounding_box() for cell in cells.all())])
    assert (np.diff([*edges, width]) > -1).all()
    expect(page.locator("tbody")).not_to_contain_text("The end.")
    page.get_by_role("button", name="More").first.click()
    expect(page.locator("tbody")).to_contain_text(LONG)


def test_a_phone_shows_the_gaps(service, visit):
    page = visit(service.http, "?ranked=1", viewport={"width": 360, "height": 700})
    expect(page.locator("tbody td.gap").last).to_be_visible()


def test_the_map_and_the_bound_are_those_of_the_chosen_group(service, visit):
    page = visit(service.http, "?where=region=north")
    ids(page)
    tops = [marker.bounding_box()["y"] for marker in page.locator(".marker").all()]
    assert np.ptp(tops) > page.locator("canvas").bounding_box()["height"] / 3
    assert float(page.locator("#bound").text_content().split()[2].replace(",", "")) < 1000


def test_an_error_leaves_no_old_figures_and_a_button_clears_it(service, visit):
    page = visit(service.http)
    ids(page)
    page.evaluate("Object.assign(document.querySelector('#k'), {max: 9})")
    page.get_by_role("spinbutton").fill("9")
    page.keyboard.press("Enter")
    assert ids(page) == []
    expect(page.locator("#kept")).to_have_text("\N{EN DASH}")
    expect(page.locator("#quotas .nothing")).to_have_text("Not known without an answer.")

    page = visit(service.http, "?min_distance=far")
    page.get_by_role("button", name="Clear the question").click()
    expect(page.locator("tbody tr")).to_have_count(4)


def test_a_link_may_have_gained_other_parameters(service, visit):
    assert len(ids(visit(service.http, "?k=3&utm_source=mail"))) == 3


def test_each_wrong_token_is_answered(serve, visit):
    page = visit(serve(token="right"))
    for notice in ("refused that token.", "refused that token too (2 tried)."):
        page.get_by_label("Token").fill("wrong")
        page.keyboard.press("Enter")
        expect(page.locator("#refused")).to_contain_text(notice)


def test_the_count_of_outliers_outlasts_a_restart(brokers, tmp_path, visit):
    problem = ["--k", 3, "--dim", 4, "--outliers", 0.02]
    with Rig(brokers, tmp_path) as rig:
        service = rig.serve(problem=problem)
        rig.client.publish(np.random.default_rng(0).standard_t(2, size=(3000, 4)), np.arange(3000))
        service.solution()
        count = int(service.metric("farflung_outliers_total"))
        assert (count > 0, service.stop()) == (True, 0)
        expect(visit(rig.serve(problem=problem).http).locator("#outliers-note")).to_have_text(f"{count} in all")
