"""The page in Chromium, in front of real services."""

import json
import re
import signal
import subprocess
import sys
from dataclasses import replace
from urllib.parse import urlencode, urlsplit

import numpy as np
import psutil
import pytest
from playwright.sync_api import expect
from pyarrow.parquet import read_table

from farflung.messages.models import Reply
from farflung.messages.status import PartitionStatus
from farflung.web.cities import CITIES
from tests.support.service import Rig, environment, until
from tests.support.web import READY, ids

MARKUP = "<img src=x onerror=alert(1)><b>&amp;</b>"
ODD = {"id": f'["{MARKUP}", b', "vector": [1, 1, 1, 1], "category": MARKUP, "payload": {MARKUP: MARKUP, "n": 2**70 + 1}}
PROBLEM = ["--k", 6, "--dim", 4, "--metric", "cosine", "--cap", 2, "--at-least", "a=1"]


@pytest.fixture(scope="module")
def rig(brokers, tmp_path_factory):
    with Rig(brokers, tmp_path_factory.mktemp("page")) as rig:
        yield rig


@pytest.fixture(scope="module")
def service(rig):
    service = rig.serve(problem=PROBLEM)
    rig.publish(300)
    rig.send(rig.topics.points, ODD, {"vector": [1, 2], "category": "a"})
    assert service.solution()["seen"] == 301
    return service


def solved(service, page):
    """What the service itself answers to the question in the page's address."""
    return [str(point["id"]) for point in service.solution(urlsplit(page.url).query)["points"]]


def test_it_shows_the_answer_with_its_bound_its_quotas_and_the_rejects(service, visit):
    page, reply = visit(service.http), service.solution()
    assert ids(page) == solved(service, page)
    expect(page.locator(".marker")).to_have_text(list("123456"))
    expect(page.locator("#value")).to_have_text(f"{reply['value']:.4g}")
    expect(page.locator("#bound")).to_have_text(f"upper bound {reply['upper_bound']:.4g}")
    used = sum(point["categories"] == ["a"] for point in reply["points"])
    expect(page.locator("#quotas li", has_text="at least")).to_have_text(f"a{used}/2, at least 1")
    expect(page.locator("#rejects li")).to_have_text(re.compile(r"2 numbers.*partition 0, offset 301"))
    expect(page.locator("#lag")).to_have_text("0")
    expect(page.locator("#intake")).to_have_text("301 accepted")


def test_ranking_reorders_the_table_shows_gaps_and_survives_a_reload(service, visit):
    page = visit(service.http)
    plain = ids(page)
    page.get_by_label("Ranked").check()
    assert (ids(page), sorted(ids(page))) == (solved(service, page), sorted(plain))
    page.reload()
    expect(page.get_by_label("Ranked")).to_be_checked()
    expect(page.get_by_role("columnheader", name="gap")).to_be_visible()
    second = service.solution("ranked=true")["points"][1]
    expect(page.locator("tbody tr").nth(1)).to_contain_text(f"{second['gap']:.4g}")


def test_the_keyboard_alone_changes_k_and_the_objective_and_pins_and_bans(service, visit):
    page = visit(service.http)

    def press(*keys):
        for key in keys:
            page.keyboard.press(key)
        assert ids(page) == solved(service, page)
        return ids(page)

    press()
    assert len(press("Tab", "ArrowLeft", "ArrowLeft")) == 4
    pinned, *_ = press("Tab", "Tab", "ArrowRight")
    expect(page.get_by_role("radio", name="sum")).to_be_checked()
    press(*["Tab"] * 6, "Enter")
    expect(page.locator("tr.pinned button:focus")).to_have_attribute("aria-pressed", "true")
    assert page.locator("tr.pinned td.id").all_text_contents() == [pinned]

    assert pinned not in press("Tab", "Enter")
    expect(page.locator("tbody button:focus")).to_have_text("Ban")
    page.reload()
    assert (len(ids(page)), pinned in ids(page)) == (4, False)
    page.get_by_role("button", name=f"Unban {pinned}").press("Enter")
    assert pinned in press()


def test_ids_categories_and_payloads_stay_text(service, visit):
    page = visit(service.http)
    page.get_by_label("A point's id").fill(ODD["id"])
    page.keyboard.press("Enter")
    assert ODD["id"] in ids(page)
    assert {MARKUP, str(2**70 + 1)} <= set(page.locator("tr.pinned td").all_text_contents())
    page.locator(".marker.pinned").hover()
    for part in ("thead", "#quotas", "#steering", "#tip"):
        expect(page.locator(part)).to_contain_text(MARKUP)
    expect(page.locator("main img")).to_have_count(0)


def test_whole_points_and_long_numbers_in_the_address_outlast_other_steering(service, visit):
    guest, long_id = {"id": "guest", "vector": [1, 2, 3, 4], "category": "a"}, 2**53 + 1
    page = visit(service.http, "?" + urlencode({"include": json.dumps(guest), "exclude": f"[{long_id}]"}))
    other = next(one for one in ids(page) if one != "guest")
    page.get_by_role("button", name=f"Ban {other}", exact=True).click()
    assert "guest" in ids(page)
    expect(page.locator("#steering bdi")).to_have_text(["guest", str(long_id), other])


def test_a_click_in_the_picture_pins_that_point(service, visit):
    page = visit(service.http, "?k=2")
    second = ids(page)[1]
    page.locator(".marker", has_text="2").click()
    expect(page.locator("tr.pinned td.id")).to_have_text(second)


def test_a_question_that_cannot_be_answered_is_explained_and_can_be_undone(service, visit):
    page = visit(service.http, "?k=7")
    expect(page.locator("#message")).to_have_text(service.solution("k=7")["message"])
    page.get_by_role("spinbutton").fill("3")
    page.keyboard.press("Enter")
    assert len(ids(page)) == 3
    expect(page.locator("#message")).to_be_hidden()


@pytest.mark.parametrize(("scheme", "width"), [("light", 320), ("dark", 800)])
def test_it_fits_a_narrow_screen_and_its_text_has_contrast_in_both_schemes(service, visit, scheme, width):
    page = visit(service.http, color_scheme=scheme, viewport={"width": width, "height": 700})
    ids(page)
    assert page.evaluate("document.documentElement.scrollWidth") == width

    def luminance(selector, name):
        colour = page.locator(selector).first.evaluate("(node, name) => getComputedStyle(node)[name]", name)
        linear = ((np.array(re.findall(r"\d+", colour), float) / 255 + 0.055) / 1.055) ** 2.4
        return linear @ [0.2126, 0.7152, 0.0722] + 0.05

    assert (luminance("body", "backgroundColor") < 0.2) == (scheme == "dark")
    for text, ground in [("#value", ".card"), (".note", ".card"), ("#state", "body"), (".marker", ".marker")]:
        darker, lighter = sorted([luminance(text, "color"), luminance(ground, "backgroundColor")])
        assert lighter / darker >= 4.5, text


def test_it_asks_for_the_token_then_follows_the_service_from_empty_to_lost_and_back(brokers, tmp_path, visit):
    with Rig(brokers, tmp_path) as rig:
        service = rig.serve(env={"FARFLUNG_HTTP_TOKEN": "s3crét"})
        page = visit(service.http)
        for token, outcome in [("wrong", "refused that token"), ("s3crét", "No points yet")]:
            page.get_by_label("Token").fill(token)
            page.keyboard.press("Enter")
            expect(page.get_by_text(outcome)).to_be_visible()

        rig.publish(50)
        expect(page.locator("tbody tr")).to_have_count(5)
        expect(page.get_by_text("No points yet")).to_be_hidden()

        service.process.send_signal(signal.SIGSTOP)
        expect(page.get_by_role("alert")).to_contain_text("Lost the service")
        expect(page.locator("tbody tr")).to_have_count(5)
        service.process.send_signal(signal.SIGCONT)
        expect(page.locator("#state")).to_have_text("Live")
        expect(page.get_by_role("alert")).to_be_hidden()


def test_it_tells_what_the_service_waits_for_and_shows_no_lag_that_is_unknown(serve, visit):
    behind = replace(READY, partitions={0: PartitionStatus(7, 0, 0, 0, 0, 0)})
    statuses = [replace(behind, broker_reachable=False)]
    page = visit(serve(lambda: statuses[-1], answer=lambda _: Reply.error("Still answering.")))
    expect(page.locator("#message")).to_have_text("Still answering.")
    expect(page.locator("#message")).to_be_visible()
    colours = []
    for status, state, notice, lag in [
        (statuses[0], "Waiting for Kafka", "cannot reach Kafka", "\N{EN DASH}"),
        (replace(behind, waits_for_registry=True), "Waiting for the registry", "no schema from the registry", "7"),
        (replace(READY, not_ready="restoring"), "Not ready", "restoring", "\N{EN DASH}"),
        (behind, "Live", "^$", "7"),
    ]:
        statuses.append(status)
        expect(page.locator("#state")).to_have_text(state)
        expect(page.locator("#outage")).to_have_text(re.compile(notice))
        expect(page.locator("#lag")).to_have_text(lag)
        colours.append(page.locator("#state").evaluate("node => getComputedStyle(node).color"))
    assert colours[-1] not in colours[:-1]


def test_a_service_that_is_closed_for_want_of_a_token_says_how_to_open_it(serve, visit):
    page = visit(serve(on_loopback=False))
    expect(page.locator("#state")).to_have_text("Closed")
    expect(page.get_by_role("alert")).to_contain_text("--http-token-file")
    expect(page.get_by_label("Token")).to_be_hidden()


def assert_markers_lie_as_their_cities_do(page):
    cities = {str(city["id"]): (city["lon"], city["lat"]) for city in read_table(CITIES).to_pylist()}
    markers = page.locator(".marker").evaluate_all("all => all.map(m => [m.dataset.id, m.style.left, m.style.top])")
    east, north = np.array([cities[marker[0]] for marker in markers]).T
    left, top = np.array([[float(side.removesuffix("px")) for side in marker[1:]] for marker in markers]).T
    assert np.corrcoef(east, left)[0, 1] > 0.98
    assert (np.argsort(north) == np.argsort(-top)).all()


def test_the_kept_demo_shows_arriving_cities_on_a_map_until_ctrl_c(brokers, visit):
    command = [sys.executable, "-m", "farflung", "demo", "--keep", "--brokers", brokers]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment()) as demo:
        try:
            address = next(found[1] for line in demo.stdout if (found := re.search(r"http://([^/]+)/", line)))
            children = psutil.Process(demo.pid).children()
            page = visit(address, "?objective=min")
            expect(page.locator(".marker")).to_have_count(25)
            expect(page.locator("#quotas-note")).to_have_text("25 full")
            expect(page.locator("#rate")).to_have_text(re.compile("^[1-9]"))
            seen = page.locator("#seen").text_content()
            expect(page.locator("#seen")).not_to_have_text(seen)
            assert_markers_lie_as_their_cities_do(page)
        finally:
            demo.send_signal(signal.SIGINT)
    assert demo.returncode == 0
    assert not any(child.is_running() for child in children)


def test_a_group_is_found_by_typing_and_its_name_stays_text_and_outliers_are_listed(brokers, tmp_path, visit):
    with Rig(brokers, tmp_path) as rig:
        service = rig.serve("--group-by", "tenant", "--outliers", 0.02, problem=["--k", 3, "--dim", 4])
        vectors, tenants = np.random.default_rng(0).normal(size=(2400, 4)), [f"t{n % 60}" for n in range(2400)]
        vectors[7], tenants[:5] = 1e6, [MARKUP] * 5
        rig.client.publish(vectors, np.arange(2400), groups={"tenant": tenants})
        assert 7 not in [point["id"] for point in service.solution()["points"]]
        assert service.metric("farflung_outliers_total") > 0
        assert 7 in [one["id"] for one in json.loads(service.get("/outliers?where=tenant=t7")[1])["outliers"]]

        page = visit(service.http)
        expect(page.locator("#outliers li").first).to_be_visible()
        picker, options = page.get_by_role("combobox", name="Group"), page.get_by_role("option")
        picker.click()
        expect(options.last).to_have_text("31 more. Type to narrow them down.")
        picker.fill("onerror")
        expect(options).to_have_text([f"{MARKUP}5 points"])
        picker.press("Enter")
        expect(page.locator("#seen")).to_have_text("of 5 seen")
        assert ids(page) == solved(service, page)
        page.reload()
        expect(picker).to_have_value(MARKUP)
        picker.click()
        options.filter(has_text="All groups").click()
        expect(page.locator("#seen")).to_have_text("of 2,400 seen")


def test_a_service_for_medoids_shows_each_picks_share_of_the_weight_and_keeps_it_over_a_restart(
    brokers, tmp_path, visit
):
    problem = ["--k", 2, "--dim", 1, "--objective", "medoids", "--weight", "readers"]
    with Rig(brokers, tmp_path) as rig:
        service = rig.serve(problem=problem)
        readers = {0: 1, 1: 2, 2: 1, 10: 12, 11: -1, 12: None}
        rig.send(rig.topics.points, *({"id": x, "vector": [x], "readers": one} for x, one in readers.items()))
        reply = service.solution()
        assert [(point["id"], point["count"]) for point in reply["points"]] == [(1, 4), (10, 12)]
        assert (reply["value"], reply["lower_bound"], reply["upper_bound"]) == (0.125, 0.125, None)
        until(lambda: service.metric("farflung_solution_lower_bound", "medoids") == 0.125)
        assert service.solution("objective=min")["value"] == 10
        page = visit(service.http)
        expect(page.locator("tbody td.numeric")).to_have_text(["25.0%", "75.0%"])
        expect(page.locator("#verdict")).to_have_text("Proven to be the best possible")
        expect(page.locator("#rejects li")).to_have_text([re.compile('"readers" is missing|negative')] * 2)
        page.close()
        service.stop()
        assert rig.serve(problem=problem).solution()["points"] == reply["points"]


def test_a_service_without_a_sample_does_not_offer_medoids_and_says_how_to_get_them(service, visit):
    expect(visit(service.http).locator("#objectives label")).to_have_count(6)
    assert "pass --objective medoids" in service.get("/solution?objective=medoids")[1]


def test_quotas_on_two_fields_hold_and_each_is_shown(brokers, tmp_path, visit):
    with Rig(brokers, tmp_path) as rig:
        service = rig.serve(problem=["--k", 3, "--dim", 1, "--quota", "outlet:1", "--quota", "tags:2,arts=1.."])
        rows = [("a", ["sport"]), ("a", ["arts"]), ("b", ["sport", "arts"]), ("c", []), ("c", "sport")]
        sent = [{"id": x, "vector": [x * x], "outlet": outlet, "tags": tags} for x, (outlet, tags) in enumerate(rows)]
        rig.send(rig.topics.points, *sent, {"id": 9, "vector": [99], "outlet": "d"})
        rig.client.publish([[5]], ["near"], {"outlet": ["a"], "tags": [[]]})
        reply = service.solution()
        assert (sorted(point["id"] for point in reply["points"]), reply["seen"]) == ([0, 2, 3], 6)
        page = visit(service.http)
        shown = ["outlet=a1/1", "outlet=b1/1", "outlet=c1/1", "tags=arts1, at least 1", "tags=sport2/2"]
        expect(page.locator("#quotas li")).to_have_text(shown)
        expect(page.locator("#rejects li")).to_contain_text('no "tags"')
