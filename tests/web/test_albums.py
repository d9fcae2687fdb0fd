"""Labelling photos that are in albums, whose names the pictures do not predict."""

import numpy as np
import pytest
from playwright.sync_api import expect

from ssmh.items import Item, Picture
from tests.planted import settings_in, store_model
from tests.server import Server
from tests.web.world import COLOURS, MARKUP, current, decide, labels_of, picture

ALBUMS = ("Beach week", MARKUP)
PHOTOS = 120


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    albums = np.random.default_rng(0).choice(ALBUMS, PHOTOS).tolist()
    items = [
        Item(f"{colour}-{n}", {"image": Picture(picture(colour, n))}, (albums[n],))
        for n, colour in enumerate(list(COLOURS) * (PHOTOS // 3))
    ]
    settings = settings_in(tmp_path_factory.mktemp("albums"))
    store_model(settings, items=items)
    with Server(settings) as running:
        running.index(items)
        yield running


def test_a_class_joins_the_album_and_undo_takes_back_only_the_class(server, visit):
    page = visit(f"{server.url}/?view=label")
    photo = current(page)
    [album] = labels_of(server, photo)
    expect(page.locator(".albums .chip")).to_have_text(album)
    expect(page.locator(".tally")).to_contain_text(f"0 of {PHOTOS} labelled")
    expect(page.get_by_role("checkbox")).to_have_count(0)

    server.json("PATCH", f"/v1/items/{photo}", json={"labels": [album, "theirs"]})
    page.get_by_placeholder("Name the first label").press_sequentially("beach\n")
    expect(page.get_by_role("checkbox", name="beach", exact=True)).to_be_checked()
    decide(page, "Enter")
    assert labels_of(server, photo) == [album, "theirs", "beach"]
    expect(page.locator(".tally")).to_contain_text(f"1 of {PHOTOS} labelled")
    expect(page.locator(".choice .clip")).to_have_text(["beach"])
    decide(page, "u")
    assert labels_of(server, photo) == [album, "theirs"]


def test_undo_leaves_an_album_that_was_typed_as_the_class(server, visit):
    page = visit(f"{server.url}/?view=label")
    photo = current(page)
    [album] = labels_of(server, photo)
    page.get_by_role("combobox", name="Another label").press_sequentially(f"{album}\n")
    expect(page.get_by_role("checkbox", name=album)).to_be_checked()
    decide(page, "Enter")
    expect(page.get_by_role("checkbox", name=album)).to_have_count(0)
    decide(page, "u")
    assert labels_of(server, photo) == [album]


def test_an_item_says_when_no_tag_is_likely(server, visit):
    page = visit(f"{server.url}/?item=red-0")
    suggestions = page.get_by_role("group", name="Suggested tags")
    expect(suggestions).to_have_text("No tag seems likely. Type one.")
    page.get_by_role("combobox", name="Tags").press_sequentially("brick\n")
    expect(suggestions).to_have_text("No other tag seems likely.")
