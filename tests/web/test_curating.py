"""Adding, labelling and retraining."""

import re

import pytest
from playwright.sync_api import expect

from tests.web.world import current, decide, hand_over, labels_of, picture, slow_double_click


def added(server):
    items = server.json("GET", "/v1/items", params={"limit": 1000})["items"]
    return [item for item in items if item["id"].startswith("added/")]


@pytest.fixture
def add_page(changed_server, visit):
    page = visit(f"{changed_server.url}/?view=add", thumbnails=True)
    expect(page.locator(".drop-zone")).to_be_visible()
    return page


def test_good_pictures_go_in_and_each_failure_has_its_reason(server, add_page):
    add_page.get_by_role("combobox", name="Tags").fill("moss")
    files = [("huge.png", bytes(3 << 20)), ("broken.png", b"no picture"), ("empty.png", b"")]
    files += [(f"{n} #?.png", picture("green", 100 + n)) for n in range(5)]
    hand_over(add_page, "drop", files)
    expect(add_page.get_by_text("5 pictures added, 3 failed")).to_be_visible()
    reasons = {"huge.png": "Shrink it", "broken.png": "JPEG", "empty.png": "is empty"}
    for name, reason in reasons.items():
        expect(add_page.get_by_role("listitem").filter(has_text=name)).to_contain_text(reason)
    expect(add_page.locator(".strip img")).to_have_count(5)
    assert [item["tags"] for item in added(server)] == [["moss"]] * 5


def test_files_are_kept_whole_and_a_copy_only_adds_its_tags(server, add_page):
    red, blue = ("IMG_1.png", picture("red", 200)), ("IMG_1.png", picture("blue", 200))
    add_page.get_by_role("combobox", name="Labels").fill("kept")
    add_page.keyboard.press("Enter")
    expect(add_page.get_by_role("button", name="Remove kept")).to_be_visible()
    hand_over(add_page, "drop", [red, red, blue])
    expect(add_page.get_by_text("2 pictures added, 1 already there")).to_be_visible()
    add_page.get_by_role("button", name="Remove kept").click()
    add_page.get_by_role("combobox", name="Tags").fill("again")
    hand_over(add_page, "drop", [("copy.png", blue[1])])
    expect(add_page.get_by_text("2 pictures added, 2 already there")).to_be_visible()
    assert [item["labels"] for item in added(server)] == [["kept"], ["kept"]]
    expect(add_page.get_by_text("now has these tags and labels too")).to_be_visible()
    [again] = [item["id"] for item in added(server) if item["tags"] == ["again"]]
    assert server.http.get(f"/v1/items/{again}/original").content == blue[1]


def test_a_folder_shows_progress_and_can_be_sent_again_after_an_outage(server, add_page, tmp_path):
    (tmp_path / "inner").mkdir()
    (tmp_path / ".DS_Store").write_bytes(b"hidden")
    for n in range(4):
        (tmp_path / ("inner" if n else "") / f"{n}.png").write_bytes(picture("red", 300 + n))
    held = []
    add_page.route("**/v1/items?*", lambda route: held.append(route), times=1)
    with add_page.expect_file_chooser() as chooser:
        add_page.get_by_role("button", name="Choose a folder").click()
    chooser.value.set_files(tmp_path)
    expect(add_page.get_by_text("Adding: 3 of 4")).to_be_visible()
    held[0].abort()
    add_page.get_by_role("button", name="Try the failed again").click()
    expect(add_page.get_by_text("4 pictures added", exact=True)).to_be_visible()
    assert len(added(server)) == 4


def test_keys_accept_change_skip_and_undo(changed_server, visit):
    server = changed_server
    queue = server.json("GET", "/v1/review?k=4")["items"]
    guesses = [[guess["label"] for guess in item["predicted_labels"]] for item in queue]
    page = visit(f"{server.url}/?view=label")

    assert labels_of(server, decide(page, "Enter")) == guesses[0][:1]
    digits = [str(guesses[0].index(label) + 1) for label in guesses[1][1:3]]
    assert labels_of(server, decide(page, *digits, "Enter")) == guesses[1][1:3]
    page.keyboard.press("c")
    page.keyboard.type("sunsets 2\n")  # None of these keys is a shortcut while typing.
    expect(page.get_by_role("checkbox", name="sunsets 2")).to_be_checked()
    named = decide(page, "Enter")
    assert labels_of(server, named) == ["sunsets 2"]
    expect(page.get_by_role("checkbox", name="sunsets 2")).not_to_be_checked()

    skipped = decide(page, "s")
    assert (skipped, labels_of(server, skipped)) == (queue[3]["id"], [])
    decide(page, "u")
    assert current(page) == skipped
    decide(page, "u")
    assert (current(page), labels_of(server, named)) == (named, [])
    expect(page.get_by_role("checkbox", name="sunsets 2")).to_be_checked()


def test_a_label_keeps_its_key_and_a_double_click_decides_one_photo(changed_server, visit):
    page = visit(f"{changed_server.url}/?view=label")
    rows, guesses = page.locator(".choice"), set()
    expect(rows).to_have_count(3)
    keys = [f"{name}.*{n}$" for n, name in enumerate(rows.locator(".clip").all_inner_texts(), 1)]
    for step in range(6):
        expect(rows).to_have_text([re.compile(key) for key in keys])
        guesses.add(page.get_by_role("checkbox", checked=True).locator(".clip").inner_text())
        decide(page, "S")
        if step == 2:
            page.reload()
    assert len(guesses) > 1

    first, last = current(page), rows.last.locator(".clip").inner_text()
    for key in ("ArrowUp", "Space"):
        page.keyboard.press(key)
    accept = page.get_by_role("button", name="Accept")
    slow_double_click(accept, lambda: expect(page.get_by_text(f"Labelled {first}")).to_be_visible())
    assert labels_of(changed_server, first) == [last]
    decide(page, "u")
    assert current(page) == first


def test_skips_outlast_a_reload_and_the_queue_runs_to_its_end(server, visit):
    unlabelled = server.json("GET", "/v1/review")["unlabelled"]
    page = visit(f"{server.url}/?view=label")
    skipped = [decide(page, "s")]
    page.reload()
    skipped += [decide(page, "s") for _ in range(unlabelled - 2)]
    assert len({*skipped, current(page)}) == unlabelled
    page.keyboard.press("s")
    page.get_by_role("button", name="Go through them again").click()
    assert current(page) == skipped[0]


def test_a_label_that_was_not_saved_keeps_its_item_in_view(changed_server, visit):
    page = visit(f"{changed_server.url}/?view=label")
    first = current(page)
    page.route("**/v1/items/update", lambda route: route.abort(), times=1)
    page.keyboard.press("2")
    chosen = page.get_by_role("checkbox", checked=True).locator(".clip").inner_text()
    page.keyboard.press("Enter")
    expect(page.get_by_text("Nothing was saved")).to_be_visible()
    assert decide(page, "Enter") == first
    assert labels_of(changed_server, first) == [chosen]


def test_retraining_outlasts_a_reload_and_its_model_can_be_activated_and_left(
    changed_server, visit
):
    server = changed_server
    [first] = server.json("GET", "/v1/models")["models"]
    page = visit(f"{server.url}/?view=label")
    decide(page, "Enter")
    with page.expect_response(lambda response: response.status == 202):
        page.get_by_role("button", name="Retrain").click()
    page.reload()
    expect(page.get_by_role("progressbar", name="Training a new model")).to_be_visible()
    expect(page.get_by_text("1 more labelled item")).to_be_visible()
    old_row = page.locator(f"[data-version='{first['version']}']")

    expect(page.locator(".notice")).to_be_visible(timeout=120_000)
    assert "is trained" in page.locator(".notice").inner_text()
    scores = server.json("GET", "/v1/models")["comparison"]["scores"]
    assert len(scores) == 2
    for version, score in scores.items():
        expect(page.locator(f"[data-version='{version}'] strong")).to_have_text([f"{score:.2f}"])
    page.get_by_role("button", name="Activate it").click()
    expect(page.locator(".model").first).to_contain_text("Active")
    expect(old_row).to_contain_text("Last active")
    assert server.json("GET", "/v1/stats")["model"] != first["version"]
    old_row.get_by_role("button", name="Go back").click()
    expect(old_row).to_contain_text("Active")
    assert server.json("GET", "/v1/stats")["model"] == first["version"]


def test_every_card_has_one_figure_of_the_same_kind(server, visit):
    def estimate(value):
        return {"map": value, "chance": 0.1, "items": 50, "better_than_chance": True}

    def model(version, words):
        quality = estimate(1.0)
        if version != "older":
            quality |= {"classes": estimate(1.0), "words": estimate(words)}
        return stored | {"version": version, "active": version == "active", "quality": quality}

    def expect_figures(*figures):
        page.goto(f"{server.url}/?view=models")
        shown = page.locator(".model .quality")
        expect(shown).to_have_text([f"{figure}chance 0.10" for figure in figures])

    stored = server.json("GET", "/v1/models")["models"][0]
    listed = {"models": [model("older", None), model("active", 0.3), model("newer", 0.2)]}
    page = visit(server.url)
    page.route("**/v1/models", lambda route: route.fulfill(json=listed))
    expect_figures("0.20 quality, estimated", "0.30 quality, estimated")
    scores = {"older": 0.4, "active": 0.5, "newer": 0.75}
    listed["comparison"] = {"photos": 40, "chance": 0.1, "noise": 0.05, "scores": scores}
    expect_figures("0.75 quality+0.25", "0.50 quality", "0.40 quality\u22120.10")
    del scores["older"]
    expect_figures("0.75 quality+0.25", "0.50 quality")
    expect(page.locator("[data-version=older]")).to_contain_text("not in the last comparison")
