import os
import shutil
from pathlib import Path
from urllib.parse import quote

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.planted import settings_in, store_model
from tests.server import Server
from tests.web.world import album

BROWSERS = ("chromium", "chromium-browser", "google-chrome")
PATIENCE_MILLISECONDS = 30_000
CHEAP_TO_DRAW = {"viewport": {"width": 900, "height": 640}, "reduced_motion": "reduce"}
CHROMIUM_FLAGS = [
    # Each test has a window of its own, for which Chromium would also start renderers to draw its
    # address bar. This list replaces Playwright's, which has PaintHolding.
    "--disable-features=WebUIOmniboxPopup,WebUIOmniboxAimPopup,PreloadTopChromeWebUI,InitialWebUI,"
    "WebUIReloadButton,SpareRendererForSitePerProcess,PaintHolding",
    # The browser can reach nothing but the tests' servers.
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--no-proxy-server",
]
# A preview fetches its thumbnail once it is observed near the screen.
NO_THUMBNAILS = """{
    const { observe } = IntersectionObserver.prototype;
    IntersectionObserver.prototype.observe = function (target) {
        if (!target.matches(".preview")) observe.call(this, target);
    };
}"""


@pytest.hookimpl(tryfirst=True)  # Before `-m` selects by the marks.
def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.is_relative_to(Path(__file__).parent):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def chromium():
    found = [os.environ.get("SSMH_TEST_CHROMIUM"), *map(shutil.which, BROWSERS)]
    if not any(found):
        pytest.skip("no Chromium on PATH: install it, or name it in SSMH_TEST_CHROMIUM")
    return next(filter(None, found))


# Not for the session: Playwright keeps an event loop running, and other tests need their own.
@pytest.fixture(scope="module")
def browser(chromium):
    expect.set_options(timeout=PATIENCE_MILLISECONDS)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=CHROMIUM_FLAGS)


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    settings = settings_in(tmp_path_factory.mktemp("album"), max_body_bytes=1 << 20)
    store_model(settings, items=album())
    with Server(settings) as running:
        running.index(album())
        yield running


def is_unchanged(stored, item):
    return (stored["labels"], stored["tags"]) == ([*item.labels], [*item.inputs["text"].weights])


@pytest.fixture
def changed_server(server):
    """The same server, with its album put back afterwards."""
    yield server
    items = {item.id: item for item in album()}
    for stored in server.json("GET", "/v1/items", params={"limit": 1000})["items"]:
        if stored["id"] not in items:
            server.http.delete(f"/v1/items/{quote(stored['id'], safe='')}").raise_for_status()
        elif is_unchanged(stored, items[stored["id"]]):
            del items[stored["id"]]
    server.index(list(items.values()))


@pytest.fixture
def visit(browser):
    """Open a URL in a new profile. A script error, policy violation or alert fails the test.

    Thumbnails are over half the cost of showing a grid, so they load only if a test asks for them.
    """
    contexts, problems = [], []

    def check_message(message):
        if message.type == "error" and "Failed to load resource" not in message.text:
            problems.append(message.text)

    def open_page(url, *, thumbnails=False, **options):
        contexts.append(browser.new_context(**CHEAP_TO_DRAW | options))
        page = contexts[-1].new_page()
        if not thumbnails:
            page.add_init_script(NO_THUMBNAILS)
        page.on("console", check_message)
        page.on("pageerror", lambda error: problems.append(error))
        page.on("dialog", lambda dialog: (problems.append(dialog.message), dialog.dismiss()))
        page.goto(url)
        return page

    yield open_page
    for context in contexts:
        context.close()
    assert not problems
