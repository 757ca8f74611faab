"""The docs and the deployment files, against the code and their schemas."""

import doctest
import inspect
import json
import re
from pathlib import Path

import pytest
import typer

import farflung
from farflung.cli import make_app
from farflung.messages import limits
from farflung.messages.models import Point, Reply, Request
from farflung.messages.status import PartitionStatus, Status
from farflung.web.metrics import Metrics, request_durations
from tests.support import reference
from tests.support.transcripts import steps

ROOT = Path(__file__).parent.parent
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(DOCS.rglob("*.md"))]
WITH_EXAMPLES = [file for file in PAGES if "\n>>> " in file.read_text() and file.parent != reference.FOLDER]
WITHOUT_EXAMPLE = {"BrokerError", "Client"}  # they need a Kafka


def page(name):
    return (DOCS / name).read_text()


@pytest.mark.parametrize("file", WITH_EXAMPLES, ids=lambda file: file.name)
def test_the_python_examples_print_what_they_show(file):
    assert doctest.testfile(str(file), module_relative=False).failed == 0


@pytest.mark.parametrize("name", list(reference.pages()))
def test_the_reference_is_that_of_the_code(name):
    assert page(f"reference/{name}") == reference.pages()[name], "run make schemas"


def runs_examples(thing):
    """Whether its docstring, or that of a method, has an example. Those must print what they show."""
    runner = doctest.DocTestRunner()
    for examples in doctest.DocTestFinder().find(thing, extraglobs={"ff": farflung}):
        runner.run(examples)
    assert runner.failures == 0
    return runner.tries > 0


@pytest.mark.parametrize("name", farflung.__all__)
def test_each_public_name_has_an_example_that_prints_what_it_shows(name):
    assert runs_examples(getattr(farflung, name)) or name in WITHOUT_EXAMPLE


@pytest.mark.parametrize("name", farflung.__all__)
def test_each_public_name_describes_its_parameters_or_fields(name):
    thing = getattr(farflung, name)
    if inspect.isclass(thing) and (fields := reference.result_fields(thing)):
        assert [field for field, meaning in fields if not meaning] == []
    elif not (inspect.isclass(thing) and issubclass(thing, Exception)):
        named = [one.name for one in inspect.signature(thing).parameters.values() if one.kind != one.VAR_KEYWORD]
        described = re.findall(r"^    (\w+):", inspect.getdoc(thing), re.MULTILINE)
        assert [one for one in named if one not in described] == []


def test_a_transcript_matches_only_the_output_that_it_shows():
    (step,) = steps("```console\n$ count \\\n    up\nOne.\n...\n3  4\n```\n")
    assert step.command == "count up"
    assert [step.matches(output) for output in ("One.\n2\n3 4 \n", "One.\n3 5", "One.\n3 4\n5")] == [True, False, False]


def test_the_front_page_and_the_menu_lead_to_every_page():
    names = {file.relative_to(DOCS).as_posix() for file in DOCS.rglob("*.md")}
    assert names - set(re.findall(r"\]\(([^)#]+)", page("index.md"))) == {"index.md"}
    assert names == set(re.findall(r'"([^"]+\.md)"', (ROOT / "zensical.toml").read_text()))


def test_the_commands_in_the_docs_have_only_flags_that_exist():
    commands, checked = typer.main.get_command(make_app()).commands, 0
    for file in PAGES:
        text = file.read_text().replace("\\\n", "")
        for name, rest in re.findall(r"^(?:\$ )?farflung (\w+)(.*)", text, re.MULTILINE):
            if name in commands:
                flags = set(re.findall(r" (--[\w-]+)", rest.partition("#")[0]))
                assert flags <= {flag for one in commands[name].params for flag in one.opts}, (file.name, rest)
                checked += 1
    assert checked > 20


def test_links_lead_to_pages_and_headings_that_exist():
    def anchors(file):
        headings = re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}

    links = [(file, *link) for file in PAGES for link in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", file.read_text())]
    targets = [(file.name, file.parent / path if path else file, anchor) for file, path, anchor in links]
    assert [one for one in targets if not one[1].exists() or (one[2] and one[2] not in anchors(one[1]))] == []


def test_the_example_messages_are_valid_and_every_request_field_is_described():
    point, reply = re.findall(r"```json\n(.*?)```", page("reference/messages.md"), re.DOTALL)
    assert Point.model_validate_json(point).id == "a1"
    assert set(json.loads(reply)) <= set(Reply.model_fields)
    assert [name for name in Request.model_fields if f"| `{name}` |" not in page("reference/messages.md")] == []


def test_the_metrics_in_the_docs_are_those_served():
    status = Status(None, 0, 0, 0, {0: PartitionStatus(0, 0, 0, 0, 0, 0)}, {"sum": (1, 2), "medoids": (2, 1)}, 0, 0, [])
    samples = {
        sample.name
        for family in Metrics(lambda: status, request_durations()).registry.collect()
        for sample in family.samples
    }
    served = {re.sub("_(bucket|count|sum|created)$", "", name) for name in samples if name.startswith("farflung")}
    assert served == set(re.findall(r"`(farflung_\w+)`", page("operations/monitoring.md")))


def test_the_limits_in_the_docs_are_those_enforced():
    rows = re.findall(r"^\| ([^|]+) \| (\d[\d,]*)", page("reference/limits.md"), re.MULTILINE)
    names = {
        "A message": "MESSAGE_BYTES",
        "Rows of an Arrow batch": "BATCH_ROWS",
        "An Arrow batch, decompressed": "BATCH_BYTES",
        "Dimensions": "DENSE_DIMENSIONS",
        "k": "K",
        "Categories of a point": "CATEGORIES_PER_POINT",
        "An id or a category": "NAME_CHARACTERS",
        "Entries of `exclude`": "STEERING_ENTRIES",
        "`search_s`": "SEARCH_SECONDS",
        "`wait_s`": "WAIT_SECONDS",
        "Requests that wait": "WAITING_REQUESTS",
        "A request's age": "STALE_REQUEST_SECONDS",
        "Idle HTTP connections": "HTTP_CONNECTIONS",
        "The web page's question, with its pinned points": "HTTP_BODY_BYTES",
        "Calls to `/solution` at once": "HTTP_SOLUTIONS",
    }
    stated = {names[what]: int(number.replace(",", "")) for what, number in rows}
    assert stated == {name: value for name, value in vars(limits).items() if name.isupper()}
