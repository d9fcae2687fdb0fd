"""Services that are locked, have no model or no items, or take only feature vectors."""

import re

import numpy as np
from playwright.sync_api import expect

from ssmh.items import Item, Vector
from tests.planted import CLASSES, features, settings_in, store_model
from tests.server import Server
from tests.web.world import album, expect_first, heading, unlock


def test_a_locked_service_asks_for_the_key_that_each_action_needs(visit, tmp_path):
    settings = settings_in(tmp_path, api_key="writes", read_key="liest-schön")
    store_model(settings, items=album())
    with Server(settings) as server:
        server.index(album()[:6])
        page = visit(f"{server.url}/?item=green-1", thumbnails=True)
        page.get_by_role("button", name="Cancel").click()
        page.get_by_role("button", name="Enter a key").click()
        unlock(page, "This collection needs a key", "guess")
        unlock(page, "That key was not accepted", "liest-schön")
        expect(page.locator(".tile img")).to_have_count(6)

        page.reload()
        item = page.get_by_role("dialog", name="Item")
        expect(item.get_by_role("button", name="Enter the API key")).to_be_visible()
        expect(item.get_by_role("link", name="fern")).to_be_visible()
        editing = item.get_by_role("button", name=re.compile("^(Remove|Add|Find more|Delete)"))
        expect(editing.or_(item.get_by_role("combobox"))).to_have_count(0)
        page.locator(".prediction").first.click()
        page.get_by_role("button", name="Cancel").click()
        expect(page.get_by_text("The labels were not saved")).to_be_visible()
        expect(page.get_by_role("button", name="Remove greenness")).to_be_hidden()
        page.locator(".prediction").first.click()
        unlock(page, "Your key only reads", "mistyped")
        unlock(page, "That key was not accepted", "liest-schön")
        unlock(page, "That key only reads", "mistyped")
        expect(heading(page, "That key was not accepted")).to_be_visible()
        page.reload()  # The key that works is still there.
        page.locator(".prediction").first.click()
        unlock(page, "Your key only reads", "writes")
        expect(page.locator("#counts")).to_have_text("6 items · 3 labelled")
        assert server.json("GET", "/v1/items/green-1")["labels"] == ["greenness"]
        expect(item.get_by_role("button", name="Remove fern")).to_be_visible()
        expect(item.get_by_role("button", name="Enter the API key")).to_be_hidden()

        page.get_by_role("button", name="Close").click()
        page.get_by_role("button", name="Forget key").click()
        expect(heading(page, "This collection needs a key")).to_be_visible()


def test_from_no_model_to_the_first_label_of_three_kinds_of_vectors(visit, tmp_path):
    def vectors(n):
        names = enumerate(("audio", "video", "motion"))
        return {name: Vector(np.float32(features(CLASSES[n % 4], 3 * n + k))) for k, name in names}

    items = [Item(f"{CLASSES[n % 4]}-{n}", vectors(n)) for n in range(40)]
    settings = settings_in(tmp_path)
    with Server(settings) as server:
        page = visit(server.url)
        expect(heading(page, "There is no model yet")).to_be_visible()
        store_model(settings, items=items)
        expect(heading(page, "The collection is empty")).to_be_visible()

        server.index(items)
        page.reload()
        expect(page.get_by_text("takes only feature vectors")).to_be_visible()
        expect(page.get_by_role("combobox", name="Search")).to_be_disabled()
        page.get_by_role("link", name="snow-3", exact=True).click()
        expect(page.get_by_role("combobox", name="Labels")).to_be_visible()
        expect(page.get_by_role("combobox", name="Tags")).to_have_count(0)
        page.get_by_role("dialog").get_by_role("link", name="More like this").click()
        expect_first(page, "snow")

        views = page.get_by_role("navigation")
        views.get_by_role("link", name="Add").click()
        expect(heading(page, "This model takes no pictures")).to_be_visible()
        views.get_by_role("link", name="Models").click()
        expect(page.get_by_text("Too few labels or tags")).to_be_visible()
        views.get_by_role("link", name="Label").click()
        page.get_by_placeholder("Name the first label").fill("calm")
        page.keyboard.press("Enter")
        page.get_by_role("button", name="Accept").click()
        expect(page.get_by_role("checkbox", name="calm")).not_to_be_checked()
        assert server.json("GET", "/v1/stats")["labels"] == {"calm": 1}
