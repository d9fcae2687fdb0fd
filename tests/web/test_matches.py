"""Matches and the break after them, dates, names and paths, and searches by several examples."""

from datetime import date
from urllib.parse import urlencode

import pytest
from playwright.sync_api import expect

from ssmh.items import Item, Picture, Tags
from tests.planted import settings_in, store_model
from tests.server import Server, wait_until
from tests.web.world import (
    COLOURS,
    MARKUP,
    TAGS,
    button,
    enter,
    hand_over,
    picture,
    search_box,
    shown_ids,
)

PAGE = 60
FOLDER = "Holiday, Italy 2019"
TAKEN = ("2014-05-02", "2019-03-10", "2019-07-14", "2021-08-20", None)
PHONE = {"viewport": {"width": 320, "height": 640}, "has_touch": True, "color_scheme": "dark"}


def library():
    """Seventy photos of each colour. Those of July 2019 are in `FOLDER`, which is their label."""
    for n, colour in enumerate(list(COLOURS) * 70):
        taken = TAKEN[n % len(TAKEN)]
        labels = (FOLDER,) if taken == "2019-07-14" else ()
        inputs = {"image": Picture(picture(colour, n)), "text": Tags({TAGS[colour][0]: 1.0})}
        metadata = {"colour": colour} | ({"taken": f"{taken}T12:00:00"} if taken else {})
        yield Item(f"{FOLDER if labels else 'Phone'}/IMG_{5000 + n}.png", inputs, labels, metadata)


PHOTOS = {item.id: item for item in library()}


def ids(colour=None, taken=""):
    return {
        item.id
        for item in PHOTOS.values()
        if colour in (None, item.metadata["colour"])
        and item.metadata.get("taken", "").startswith(taken)
    }


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    settings = settings_in(tmp_path_factory.mktemp("library"))
    store_model(settings, items=list(PHOTOS.values()))
    with Server(settings) as running:
        running.index(list(PHOTOS.values()))
        yield running


def summary(page):
    return page.locator(".about").get_by_role("status")


def expect_matches(page, wanted):
    """These and no others stand before the break, or fill a grid that has none."""
    expect(summary(page)).to_have_text(f"{len(wanted)} match{'es' * (len(wanted) != 1)}")
    others = page.locator(".break ~ .tile").count()
    shown = shown_ids(page)
    leading = set(shown[: len(shown) - others])
    assert leading <= wanted
    assert len(leading) == min(len(wanted), len(shown))


def focused(page):
    return page.locator(".tile:focus-within").get_attribute("data-id")


def test_the_break_follows_the_last_match_on_whichever_page_that_is(server, visit):
    page = visit(f"{server.url}/?tag=moss")
    expect_matches(page, ids("green"))
    expect(page.locator(".break")).to_have_count(0)
    for loaded in (2 * PAGE, 3 * PAGE):
        page.locator(".end-of-grid").scroll_into_view_if_needed()
        expect(page.locator(".tile[data-id]")).to_have_count(loaded)
        expect(page.locator(".break h2")).to_have_text("End of the matches")
        expect_matches(page, ids("green"))

    first = "Phone/IMG_5000.png"
    page.goto(f"{server.url}/?like={first}")
    expect_matches(page, ids("red") - {first})


def test_keys_the_item_view_and_a_selection_know_where_the_matches_end(server, visit):
    page = visit(f"{server.url}/?text=moss+2021")
    expect_matches(page, wanted := ids("green", "2021"))
    shown, last = shown_ids(page), len(wanted) - 1
    columns = page.locator(".grid").evaluate(
        "grid => getComputedStyle(grid).gridTemplateColumns.split(' ').length"
    )
    assert len(wanted) % columns, "The row before the break must be short"
    page.locator(".tile .open").nth(last).press("ArrowDown")
    assert focused(page) == shown[last + 1 + last % columns]
    page.locator(".tile .open").nth(last + columns).press("ArrowUp")
    assert focused(page) == shown[last]

    page.keyboard.press("Enter")
    expect(page.locator(".standing")).to_have_text("Match 14 of 14")
    page.keyboard.press("ArrowRight")
    expect(page.locator(".standing")).to_have_text("Not a match, but near")
    page.keyboard.press("Escape")
    expect(page.locator(".tile .open").nth(last + 1)).to_be_focused()

    page.keyboard.press("s")
    page.get_by_role("button", name="Tick the matches shown").click()
    expect(page.locator(".break ~ .tile :checked")).to_have_count(0)
    button(page, "Delete 14 items").click()
    try:
        button(page.get_by_role("dialog"), "Delete").click()
        expect(summary(page)).to_have_text("No matches")
        expect(page.locator(".break:first-child h2")).to_have_text("Nothing matches")
        assert shown_ids(page)[0] == shown[last + 1]
    finally:
        server.index([PHOTOS[each] for each in wanted])


def test_a_large_count_is_rounded_and_no_match_is_said_plainly(server, visit):
    page = visit(f"{server.url}/?text=moss+2017")
    expect(summary(page)).to_have_text("No matches")
    expect(page.locator(".break:first-child h2")).to_have_text("Nothing matches")
    page.get_by_label("Order").select_option("newest")
    page.get_by_role("link", name="Show the nearest").click()
    expect(page.locator(".break ~ .tile")).to_have_count(PAGE)

    def inflate(route):
        route.fulfill(json=route.fetch().json() | {"match_count": 2437})

    page.route("**/v1/search/**", inflate)
    enter(page, "ocean")
    expect(summary(page)).to_have_text("About 2,400 matches")
    page.locator(".tile .open").first.click()
    expect(page.locator(".standing")).to_have_text("Match 1 of about 2,400")


def test_the_matches_alone_can_be_shown_by_date(server, visit):
    page = visit(f"{server.url}/?tag=moss")
    days = ["May 2, 2014", "Mar 10, 2019", "Jul 14, 2019", "Aug 20, 2021"]
    for order, expected in (("oldest", days), ("newest", days[::-1])):
        page.get_by_label("Order").select_option(order)
        expect(page).to_have_url(f"{server.url}/?tag=moss&order={order}")
        page.reload()
        expect(page.locator(".day")).to_have_count(PAGE)
        page.locator(".end-of-grid").scroll_into_view_if_needed()
        every = [day for day in (*expected, "No date") for _ in range(14)]
        expect(page.locator(".day")).to_have_text(every)
        expect_matches(page, ids("green"))
    button(page, "Remove moss").click()
    expect(page).to_have_url(f"{server.url}/")
    expect(page.get_by_label("Order")).to_be_hidden()


def test_a_date_is_a_chip_whose_removal_leaves_the_other_words(server, visit):
    today = date.today()
    chips = {
        "moss July 2019": "July 2019",
        "2019 moss": "2019",
        "moss, summer of 2019": "Jun \u2013 Aug 2019",
        "moss taken before 2015": "Before 2015",
        "moss after 2019": "Since 2020",
        "moss 2018-2020": "2018 \u2013 2020",
        "moss between March and July 2019": "Mar \u2013 Jul 2019",
        "moss on 14th of July, 2019": "Jul 14, 2019",
        "moss 2019-07-14 to 2019-07-20": "Jul 14 \u2013 20, 2019",
        "moss photos from the 1990s": "1990 \u2013 1999",
        "moss last year": str(today.year - 1),
        "moss two years ago": str(today.year - 2),
    }
    page = visit(server.url, timezone_id="Pacific/Honolulu")
    for typed, name in chips.items():
        enter(page, typed)
        expect(page.locator(".period .chip")).to_have_text(name)
        page.locator(".period").get_by_role("button").click()
        expect(page).to_have_url(f"{server.url}/?text=moss")
        expect(page.locator(".period")).to_be_hidden()
    expect_matches(page, ids("green"))


def test_a_year_narrows_tags_lists_its_photos_and_can_be_read_as_a_word(server, visit):
    page = visit(f"{server.url}/?tag=moss")
    enter(page, "2019")
    expect_matches(page, ids("green", "2019"))
    search_box(page).fill("July 2019")
    page.get_by_role("option", name="new search").click()
    expect_matches(page, ids(taken="2019-07"))
    page.locator(".period").get_by_role("button").click()
    expect(page).to_have_url(f"{server.url}/")

    enter(page, "moss")
    expect(page).to_have_url(f"{server.url}/?tag=moss")
    search_box(page).fill("March 2019")
    page.get_by_role("option", name="add to this search").click()
    expect_matches(page, ids("green", "2019-03"))

    page.goto(f"{server.url}/?text=2019")
    expect_matches(page, ids(taken="2019"))
    page.get_by_role("link", name="Not a date?").click()
    expect_matches(page, ids(taken="2019-07"))  # Only these have it in their folder's name.
    button(page, "Remove Dates are read as words").click()
    expect_matches(page, ids(taken="2019"))


def test_a_folders_word_a_files_name_and_a_path_find_their_photos(server, visit):
    one = f"{FOLDER}/IMG_5002.png"
    found = {
        "holiday": ids(taken="2019-07"),
        "IMG_501": {each for each in PHOTOS if "IMG_501" in each},
        rf"C:\Users\a,b\My Photos\{FOLDER}\IMG_5002.png": {one},
        f"/home/me/{FOLDER}": ids(taken="2019-07"),
    }
    page = visit(server.url)
    for typed, wanted in found.items():
        search_box(page).press_sequentially(f"{typed}\n")
        expect(page).to_have_url(f"{server.url}/?{urlencode({'text': typed})}")
        expect_matches(page, wanted)
    enter(page, "5002")
    expect(page).to_have_url(f"{server.url}/?text=5002")
    expect(page.locator(".tile").first).to_have_attribute("data-id", one)

    for typed, asked in (("moss", "tag=moss"), ("G5002", "text=G5002"), ("fern", "text=fern")):
        enter(page, typed)  # A name neither joins a word nor is joined by one.
        expect(page).to_have_url(f"{server.url}/?{asked}")
    search_box(page).fill("ocean")
    expect(page.get_by_role("option").first).to_contain_text("add to this search")
    page.get_by_role("option", name="new search").click()
    expect(page).to_have_url(f"{server.url}/?tag=ocean")
    page.goto(f"{server.url}/?{urlencode({'item': one})}")
    expect(page.locator("dl")).to_contain_text(f"FileIMG_5002.pngFolder{FOLDER}")


@pytest.mark.parametrize(("query", "size"), [("", PHONE), ("?tag=moss", {})])
def test_a_reload_and_back_return_to_the_same_place_and_the_keys_go_on(server, visit, query, size):
    def expect_place():
        expect(tile).to_be_in_viewport()
        wait_until(lambda: abs(tile.bounding_box()["y"] - top) < 20, 30)

    page = visit(f"{server.url}/{query}", **size)
    for loaded in (PAGE, 2 * PAGE):
        page.locator(".tile[data-id]").nth(loaded - 1).scroll_into_view_if_needed()
    (tile := page.locator(".tile .open").nth(2 * PAGE + 5)).focus()
    top = tile.bounding_box()["y"]
    page.reload()
    expect_place()
    page.get_by_role("link", name="Models").dispatch_event("click")  # With no scrolling to it.
    expect(page.locator(".model")).to_be_visible()
    page.go_back()
    expect_place()

    tile.press("Enter")
    page.reload()
    expect(page.locator(".details")).to_be_visible()
    expect_place()
    page.keyboard.press("M")
    expect(page.locator(".search-box .example")).to_have_count(1)
    expect(page.locator(".tile .open").first).to_be_focused()
    page.keyboard.press("L")
    expect(page.locator(".search-box .example")).to_have_count(2)
    expect(page.locator(".tile .open").first).to_be_focused()


def test_hits_words_and_a_picture_join_in_one_search(server, visit):
    page = visit(f"{server.url}/?tag=moss", thumbnails=True)
    expect_matches(page, ids("green"))
    liked, unliked = shown_ids(page)[0], "Phone/IMG_5000.png"
    page.locator(".tile").first.hover()
    page.locator(".tile").first.get_by_role("link", name="More like this").click()
    expect_matches(page, ids("green") - {liked})
    page.goto(f"{page.url}&item={unliked}")
    page.get_by_role("dialog").get_by_role("link", name="Less like this").click()
    enter(page, "2021")
    asked = {"tag": "moss", "text": "2021", "like": liked, "unlike": unliked}
    expect(page).to_have_url(f"{server.url}/?{urlencode(asked)}")

    page.reload()
    expect_matches(page, ids("green", "2021") - {liked})
    expect(page.locator(".search-box .example img")).to_have_count(2)
    examples = {"like": [{"id": liked}, {"text": {"tags": ["moss"]}}], "unlike": [{"id": unliked}]}
    answer = server.json("POST", "/v1/search", json=examples | {"text": "2021", "k": PAGE})
    assert shown_ids(page) == [hit["id"] for hit in answer["hits"]]

    button(page, "Remove moss").click()
    button(page, f"Remove {liked}").click()
    hand_over(page, "drop", [("sea.png", picture("blue", 900))])
    expect(page.locator(".search-box .chip")).to_have_text(
        ["sea.png", "Not like IMG_5000.png", "“2021”"]
    )
    expect_matches(page, ids("blue", "2021"))
    button(page, "Remove the picture").click()
    button(page, "Remove 2021").click()
    expect(page.get_by_role("heading", name="Say what to look for")).to_be_visible()
    button(page, "Not like IMG_5000.png").click()
    expect_matches(page, ids("red") - {unliked})

    hit = shown_ids(page)[0]
    page.locator(".tile .open").first.press("l")
    expect(page).to_have_url(f"{server.url}/?{urlencode({'like': unliked, 'unlike': hit})}")


def test_a_search_with_everything_fits_a_phone(server, visit):
    examples = [("like", each) for each in sorted(ids("green"))[:3]]
    asked = [*examples, ("unlike", "Phone/IMG_5000.png"), ("text", f"moss {MARKUP} July 2019")]
    page = visit(f"{server.url}/?{urlencode(asked)}", thumbnails=True, **PHONE)
    expect(page.locator(".period .chip")).to_have_text("July 2019")
    expect(page.get_by_role("search")).to_contain_text(MARKUP)
    page.locator(".tile .open").first.tap()
    page.get_by_role("link", name="Less like this").tap()
    expect(page.locator(".search-box .excluded")).to_have_count(2)
    assert page.evaluate("document.documentElement.scrollWidth") <= 320
    assert page.locator("img[onerror]").count() == 0
