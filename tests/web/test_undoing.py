"""Mistakes: the trash, a tag on every item, and two tabs at once."""

from playwright.sync_api import expect

from tests.server import wait_until
from tests.web.world import (
    MARKUP,
    PHONE,
    button,
    expect_to_fit,
    heading,
    labels_of,
    search_box,
    shown_ids,
    slow_double_click,
    view,
)


def expect_told(page, text):
    expect(page.locator("#toast")).to_contain_text(text)


def tag_counts(server):
    tags = server.json("GET", "/v1/tags", params={"k": 100})["tags"]
    return {each["tag"]: each["count"] for each in tags}


def test_what_is_deleted_comes_back_until_the_trash_is_emptied(changed_server, visit):
    server = changed_server
    server.json("DELETE", "/v1/trash")
    whole = server.json("GET", "/v1/items/red-0")
    three = '{"$ids":["red-0","red-3","red-6"]}'
    page = visit(f"{server.url}/?filter={three}", thumbnails=True, **PHONE)
    page.get_by_role("link", name="red-0").click()
    button(page, "Delete").click()
    button(page, "Move to trash").click()
    expect_told(page, "Moved “red-0” to the trash.")
    assert sorted(shown_ids(page)) == ["red-3", "red-6"]
    button(page, "Undo").click()
    expect(page.locator(".tile[data-id]")).to_have_count(3)
    assert server.json("GET", "/v1/items/red-0") == whole

    button(page, "Select").click()
    button(page, "Tick all shown").click()
    expect_to_fit(page)
    button(page, "Delete 3 items").click()
    button(page.get_by_role("dialog"), "Delete").click()
    expect_told(page, "Moved 3 items to the trash.")
    view(page, "Trash")
    expect(page.locator(".tile img")).to_have_count(3)
    expect_to_fit(page)
    button(page, "Restore red-3").click()
    expect(page.locator(".tile")).to_have_count(2)
    assert server.json("GET", "/v1/items/red-3")["tags"] == ["brick"]

    question = heading(page, "Delete 2 items for good?")
    slow_double_click(button(page, "Empty the trash"), lambda: expect(question).to_be_visible())
    button(page, "Keep").click()
    assert server.json("GET", "/v1/trash")["total"] == 2
    button(page, "Empty the trash").click()
    button(page, "Delete for good").click()
    expect(heading(page, "The trash is empty")).to_be_visible()
    assert server.json("GET", "/v1/trash")["total"] == 0


def test_tags_change_on_the_selected_items_or_on_all_at_once(changed_server, visit):
    server = changed_server
    before = tag_counts(server)
    page = visit(f"{server.url}/?tag=moss&carried=only")
    prompt = page.get_by_role("dialog")
    expect(page.locator(".tile[data-id]")).to_have_count(12)
    button(page, "Select").click()
    page.keyboard.press("a")
    page.keyboard.press("t")
    page.keyboard.type("lihcen\n")
    expect(button(prompt, "Tag")).to_be_focused()
    page.keyboard.press("Enter")
    expect_told(page, "Tagged 12 items “lihcen”.")
    button(page, "Untag").click()
    button(prompt, "moss").click()
    button(prompt, "Untag").click()
    expect_told(page, "Took “moss” off 12 items.")
    button(page, "Undo").click()
    expect_told(page, "Tagged 12 items “moss”.")
    assert tag_counts(server) == before | {"lihcen": 12}

    view(page, "Tags")
    for old, new, action in (("lihcen", "lichen", "Rename"), ("brick", "cherry", "Merge")):
        button(page, f"Rename {old}").click()
        page.keyboard.type(f"{new}\n")
        button(prompt, action).click()
        expect_told(page, f"“{old}” is now “{new}” on 12 items.")
    button(page, f"Remove {MARKUP} everywhere").click()
    button(prompt, "Remove").click()
    left = ["cherry", "fern", "moss", "ocean", "deep sea", "lichen"]
    expect(page.locator(".tag-list a")).to_have_text(left)
    assert tag_counts(server)["cherry"] == before["cherry"] + before["brick"]

    page.get_by_role("link", name="ssmh").click()
    expect(page.locator(".starters a")).to_contain_text(left)
    search_box(page).fill("bri")
    expect(page.get_by_role("listbox").get_by_role("option")).to_have_text(["brias typed"])


def test_a_click_takes_effect_although_the_entered_tag_is_still_on_its_way(changed_server, visit):
    page, held = visit(changed_server.url), []
    prompt = page.get_by_role("dialog")
    view(page, "Tags")
    button(page, "Rename moss").click()
    prompt.get_by_role("combobox").clear()
    button(prompt, "Rename").click()
    expect(prompt.get_by_role("combobox")).to_be_focused()  # An empty name is still refused.

    page.route("**/v1/tags?*", lambda route: held.append(route))
    with page.expect_request("**/v1/tags?*"):
        page.keyboard.type("x\n")
    button(prompt, "Rename").click()
    expect(prompt.get_by_role("combobox")).to_have_value("")
    page.route("**/v1/tags?*", lambda route: route.continue_())
    for route in held:
        route.continue_()
    expect_told(page, "“moss” is now “x” on 13 items.")


def test_labels_from_two_tabs_add_up_and_a_month_is_a_date(changed_server, visit):
    server = changed_server
    page = visit(f"{server.url}/?item=red-0")
    expect(button(page, "Remove redness")).to_be_visible()
    other = {"id": "red-0", "add_labels": ["Rex"], "metadata": {"taken": "1975-08"}}
    server.json("POST", "/v1/items/update", json={"items": [other]})
    page.get_by_role("combobox", name="Labels").press_sequentially("pets\n")
    button(page, "Remove redness").click()
    expect(page.locator("section:has(input[aria-label=Labels]) .chip")).to_have_text(
        ["Rex", "pets"]
    )
    wait_until(lambda: labels_of(server, "red-0") == ["Rex", "pets"])  # Chips change at once.
    page.reload()
    expect(page.get_by_text("Taken August 1975")).to_be_visible()
