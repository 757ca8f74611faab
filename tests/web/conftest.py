from contextlib import ExitStack

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.programs import needs
from tests.support.web import stand_in

NO_OTHER_HOST = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
]


@pytest.fixture
def serve():
    with ExitStack() as stack:
        yield lambda *status, **options: stack.enter_context(stand_in(*status, **options))


@pytest.fixture(scope="module")
def browser():
    program = needs("chromium", "chromium-browser", "google-chrome")
    expect.set_options(timeout=90_000)  # an objective's first search may compile
    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=program, args=NO_OTHER_HOST) as it:
        yield it


@pytest.fixture
def visit(browser):
    """Opens the page. No visit may meet an error in a script, break the content policy, or ask another host."""
    pages, faults = [], []

    def open_page(address, query="", **options):
        pages.append(page := browser.new_page(**{"viewport": {"width": 1400, "height": 900}} | options))
        page.on("pageerror", faults.append)
        page.on("console", lambda line: line.text.startswith("Failed to load") or faults.append(line.text))
        page.on("request", lambda request: request.url.startswith(f"http://{address}/") or faults.append(request.url))
        assert "default-src 'none'" in page.goto(f"http://{address}/{query}").headers["content-security-policy"]
        return page

    yield open_page
    for page in pages:
        page.close()
    assert faults == []
