"""Editing an item's tags, and finding more for a tag."""

import re

import pytest
from playwright.sync_api import expect

from ssmh.items import Item, Picture, Words
from tests.planted import settings_in, store_model
from tests.server import Server, wait_until
from tests.web.world import (
    MARKUP,
    album,
    bare_photos,
    button,
    enter,
    expect_hits,
    labels_of,
    picture,
    shown_ids,
    slow_double_click,
)

TAGGING = "**/v1/items/tag"


def carriers(server, tag):
    items = server.json("GET", "/v1/items", params={"limit": 1000})["items"]
    return {item["id"] for item in items if tag in item["tags"]}


def change(server, ids, **tags):
    server.json("POST", "/v1/items/tag", json={"ids": ids, **tags})


def tag_field(page):
    return page.get_by_role("combobox", name="Tags")


def find_more(page):
    button(page, "Find more for this tag").click()
    expect(page.get_by_role("checkbox").first).to_be_visible()


def tick(page, ids):
    for item_id in ids:
        page.get_by_role("checkbox", name=item_id, exact=True).check()


def ticked(page):
    tiles = page.locator(".tile:has(:checked)")
    return set(tiles.evaluate_all("all => all.map(tile => tile.dataset.id)"))


def expect_step(page, text):
    """The step has ended with this message, and the candidates are ranked anew."""
    expect(page.locator(".tag-bar").get_by_role("status")).to_contain_text(text)
    expect(page.locator(".candidates")).to_have_attribute("aria-busy", "false")


@pytest.fixture
def moss_page(changed_server, visit):
    page = visit(f"{changed_server.url}/?tag=moss")
    find_more(page)
    return page


def test_from_untagged_photos_to_a_tag_on_all_that_deserve_it_and_back(visit, tmp_path):
    settings = settings_in(tmp_path)
    store_model(settings, items=bare_photos())
    with Server(settings) as server:
        server.index(bare_photos())
        page = visit(server.url)
        expect(page.get_by_text("No tags yet")).to_be_visible()
        page.get_by_role("link", name="blue-2", exact=True).click()
        expect(button(page, "Find more for this tag")).to_be_disabled()
        tag_field(page).fill("sky")  # It need not be entered first.
        find_more(page)
        expect(page).to_have_url(f"{server.url}/?more=sky")

        tagged = [{"blue-2"}]
        for size in (3, 8):
            assert not tagged[-1] & set(shown_ids(page))
            tick(page, best := shown_ids(page)[:size])
            button(page, f"Tag {size} items").click()
            expect_step(page, f"Tagged {size} items “sky”.")
            tagged.append(tagged[-1] | set(best))
            assert carriers(server, "sky") == tagged[-1]
            fresh = server.hits("text", tags=["sky"], carried="skip", k=60)
            assert shown_ids(page) == [hit["id"] for hit in fresh]
        assert tagged[-1] == {f"blue-{n}" for n in range(2, 36, 3)}

        page.get_by_role("link", name="12 so far").click()
        expect(page.locator(".reason")).to_have_text(["sky"] * 12)
        find_more(page)
        for left, size in ((tagged[1], 8), (tagged[0], 3)):
            button(page, "Undo").click()
            expect_step(page, f"Took the tag off {size} items.")
            assert carriers(server, "sky") == left
            assert ticked(page) == tagged[-1] - left
        expect(button(page, "Undo")).to_be_hidden()

        change(server, ["blue-8", "blue-11"], add=["sky"])
        page.goto(f"{server.url}/?item=blue-5")
        with page.expect_response(TAGGING):
            button(page, "Add sky").click()
        assert "blue-5" in carriers(server, "sky")


def test_edits_keep_captions_and_what_someone_else_changed(changed_server, visit):
    server, captions = changed_server, ("A green field.", MARKUP, "Grass after rain.")
    words = Words({"lawn": 1.0}, captions)
    server.index([Item("field", {"image": Picture(picture("green", 500)), "text": words})])
    page = visit(f"{server.url}/?item=field")
    expect(page.get_by_role("heading", name=captions[0])).to_be_visible()
    expect(page.get_by_role("list", name="Captions").locator("li")).to_have_text(captions[1:])
    chips = page.locator(".tags .chosen")

    change(server, ["field"], add=["theirs"])
    page.keyboard.press("t")
    page.keyboard.type("#wet,")
    expect(chips).to_have_text(["lawn", "theirs", "wet"])
    offers = page.get_by_role("group", name="Suggested tags").get_by_role("button")
    expect(offers.first).to_have_text(re.compile("moss|fern"))
    suggested = offers.first.inner_text()
    offers.first.press("Enter")
    expect(button(page, f"Add {suggested}")).to_have_count(0)
    button(page, "Remove lawn").click()
    expect(button(page, "Undo")).to_be_visible()
    stored = server.json("GET", "/v1/items/field")["text"]
    assert stored == {"tags": ["theirs", "wet", suggested], "text": list(captions)}
    with page.expect_response(TAGGING):
        button(page, "Undo").click()
    assert carriers(server, "lawn") == {"field"}

    page.get_by_label("Tag to find more for").select_option("wet")
    find_more(page)
    expect(page.get_by_role("heading", name="More for “wet”")).to_be_visible()


def test_what_is_typed_is_saved_on_leaving_unless_escape_took_it_back(changed_server, visit):
    server, page = changed_server, visit(f"{changed_server.url}/?tag=moss")
    page.locator(".tile .open").first.click()
    first, second, third = shown_ids(page)[:3]
    tag_field(page).fill("damp")
    page.get_by_role("combobox", name="Labels").fill("woods")
    button(page, "Next item").click()
    wait_until(lambda: carriers(server, "damp") == {first} and "woods" in labels_of(server, first))

    expect(page.get_by_role("heading", name=second, exact=True)).to_be_visible()
    tag_field(page).fill("wrong")
    expect(page.get_by_role("option", name="new tag")).to_be_visible()
    for _ in ("the list", "the text"):
        page.keyboard.press("Escape")
    button(page, "Next item").click()
    expect(page.get_by_role("heading", name=third, exact=True)).to_be_visible()
    tag_field(page).fill("damp")
    button(page, "Close").click()
    wait_until(lambda: carriers(server, "damp") == {first, third})
    assert not carriers(server, "wrong")


@pytest.mark.parametrize("width", [320, 900])
def test_a_double_click_adds_or_removes_one_tag_and_never_deletes(changed_server, visit, width):
    server = changed_server
    server.index([Item("bare", {"image": Picture(picture("green", 501))})])
    page = visit(f"{server.url}/?item=bare", viewport={"width": width, "height": 640})
    chips, offers = page.locator(".tags .chosen"), page.locator(".offer")
    expect(offers).to_have_count(2)
    slow_double_click(offers.first, lambda: expect(chips).to_have_count(1))
    offers.first.click()
    expect(chips).to_have_count(2)
    slow_double_click(chips.get_by_role("button").first, lambda: expect(chips).to_have_count(1))
    expect(button(page, "Undo")).to_be_visible()

    delete, keep = button(page, "Delete"), button(page, "Keep")
    delete.scroll_into_view_if_needed()
    spot = delete.bounding_box()
    slow_double_click(delete, lambda: expect(keep).to_be_visible())
    page.mouse.click(spot["x"] + spot["width"] - 3, spot["y"] + spot["height"] / 2)  # However late.
    expect(delete).to_be_visible()
    assert len(server.json("GET", "/v1/items/bare")["tags"]) == 1


def test_results_follow_an_edit_once_the_item_is_closed(changed_server, visit):
    page = visit(f"{changed_server.url}/?tag=moss")
    expect(page.locator(".reason.carried")).to_have_count(12)
    page.locator(".tile[data-id=green-1] .open").click()
    with page.expect_response(TAGGING):
        tag_field(page).press_sequentially("moss\n")
    page.keyboard.press("Escape")
    expect(page.locator(".reason.carried")).to_have_count(13)
    expect(page.locator(".tile[data-id=green-1] .reason")).to_have_text("moss")


def test_a_tag_that_is_refused_stays_in_the_field_beside_the_reason(changed_server, visit):
    server, long = changed_server, "x" * 300
    refusal = server.http.post("/v1/items/tag", json={"ids": ["red-0"], "add": [long]}).json()
    page = visit(f"{server.url}/?item=red-0")
    tag_field(page).fill(long)
    button(page, "Find more for this tag").click()
    expect(page.get_by_role("alert")).to_contain_text(refusal["error"]["message"])
    expect(tag_field(page)).to_have_value(long)
    expect(page.locator(".tags .chosen")).to_have_text(["cherry"])

    page.goto(f"{server.url}/?item=note")
    button(page, "Remove moss").click()
    button(page, "Remove fern").click()
    expect(page.get_by_role("alert")).to_contain_text("has nothing but its tags")
    expect(page.locator(".tags .chosen")).to_have_text(["fern"])


def test_undo_takes_back_only_its_own_step_and_failures_lose_nothing(changed_server, moss_page):
    server, page = changed_server, moss_page
    before = carriers(server, "moss")
    theirs, deleted, ours = chosen = shown_ids(page)[:3]
    tick(page, chosen)
    page.route(TAGGING, lambda route: route.abort(), times=1)
    button(page, "Tag 3 items").click()
    expect_step(page, "Nothing was tagged. The service does not answer")
    assert ticked(page) == set(chosen)

    change(server, [theirs], add=["moss"])
    server.http.delete(f"/v1/items/{deleted}").raise_for_status()
    button(page, "Tag 3 items").click()
    expect_step(page, f"Tagged 1 item “moss”. {deleted} failed.")
    assert not set(chosen) & set(shown_ids(page))

    page.route(TAGGING, lambda route: route.abort(), times=1)
    button(page, "Undo").click()
    expect_step(page, "Nothing was undone.")
    button(page, "Undo").click()
    expect_step(page, "Took the tag off 1 item.")
    assert carriers(server, "moss") == before | {theirs}
    assert ticked(page) == {ours}


def test_candidates_are_ticked_opened_tagged_and_undone_by_keys(changed_server, moss_page):
    server, page = changed_server, moss_page
    before, ids = carriers(server, "moss"), shown_ids(page)
    page.keyboard.press("/")
    for key in ("ArrowDown", "Space", "ArrowRight", "ArrowRight", "Shift+Space", "Enter"):
        page.keyboard.press(key)
    expect(page.get_by_role("heading", name=ids[2], exact=True)).to_be_visible()
    page.keyboard.press("Escape")
    expect(page.get_by_role("checkbox").nth(2)).to_be_focused()
    assert ticked(page) == set(ids[:3])

    page.keyboard.press("t")
    expect_step(page, "Tagged 3 items")
    assert carriers(server, "moss") == before | set(ids[:3])
    expect(page.locator(".tile :focus")).to_have_count(1)
    page.keyboard.press("u")
    expect_step(page, "Took the tag off 3 items")
    assert carriers(server, "moss") == before


@pytest.mark.parametrize("tag", [f"{MARKUP}&item=x#{'wide' * 30}", "-no moss"])
def test_an_odd_tag_stays_the_text_that_it_is_and_fits_a_phone(changed_server, visit, tag):
    server = changed_server
    phone = {"viewport": {"width": 320, "height": 640}, "has_touch": True}
    page = visit(f"{server.url}/?item=blue-2", **phone)
    tag_field(page).fill(tag)
    page.keyboard.press("Enter")
    find_more(page)
    expect(page.get_by_role("heading", name=f"More for “{tag}”")).to_be_visible()
    expect_hits(page, hits := server.hits("text", tags=[tag], carried="skip", k=1))
    page.get_by_role("checkbox").first.tap()
    button(page, "Tag 1 item").tap()
    expect_step(page, f"Tagged 1 item “{tag}”.")
    assert carriers(server, tag) == {"blue-2", hits[0]["id"]}
    assert page.evaluate("document.documentElement.scrollWidth") <= 320

    enter(page, tag)
    expect(page.locator(".reason.carried")).to_have_text([tag] * 2)
    assert page.evaluate("document.documentElement.scrollWidth") <= 320
    assert page.locator("img[onerror]").count() == 0


def test_modalities_named_like_fields_still_give_captions_and_suggestions(visit, tmp_path):
    items = album()[:30]
    for item in items:
        words = Words(item.inputs["text"].weights, ("A title.", "A second caption."))
        item.inputs = {"model": item.inputs["image"], "tags": words}
    settings = settings_in(tmp_path)
    store_model(settings, items=items[3:])  # Or it would be taught that green-1 has no moss.
    with Server(settings) as server:
        server.index(items)
        page = visit(f"{server.url}/?item=green-1")
        expect(page.locator(".tags .chosen")).to_have_text(["fern"])
        expect(page.get_by_role("list", name="Captions")).to_have_text("A second caption.")
        expect(button(page, "Add moss")).to_be_visible()
