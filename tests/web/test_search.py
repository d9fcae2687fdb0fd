import re
from urllib.parse import quote, urlencode

from playwright.sync_api import expect

from ssmh.features import FeatureOptions
from ssmh.items import Item, Picture, Tags
from tests.features.conftest import minilm  # noqa: F401
from tests.planted import settings_in, store_model
from tests.server import Server
from tests.web.world import (
    MARKUP,
    ODD_ID,
    PICTURES,
    album,
    enter,
    expect_first,
    expect_hits,
    hand_over,
    picture,
    search_box,
    shown_ids,
)

PAGE = 60


def test_tags_complete_into_chips_that_live_in_the_url(server, visit):
    page = visit(server.url, thumbnails=True)
    search_box(page).fill("mo")
    expect(page.get_by_role("option", name="moss")).to_be_visible()
    page.keyboard.press("ArrowDown")
    page.keyboard.press("Enter")
    enter(page, "-ocean")
    expect(page).to_have_url(f"{server.url}/?tag=moss&less=ocean")

    page.reload()
    hits = server.hits("text", tags={"moss": 1, "ocean": -1}, k=PAGE)
    expect_hits(page, hits[:3])
    expect(page.locator(".tile .score").first).to_have_text(f"{hits[0]['score']:.2f}")
    expect(page.locator(".tile img").first).to_have_js_property("naturalWidth", 48)

    page.get_by_role("button", name="less ocean").click()
    expect(page).to_have_url(f"{server.url}/?tag=moss&tag=ocean")
    search_box(page).press("Backspace")
    expect(page).to_have_url(f"{server.url}/?tag=moss")
    page.go_back()
    expect(page.get_by_role("button", name="Remove ocean")).to_be_visible()


def test_several_words_are_a_sentence_unless_they_are_a_tag_and_labels_work_too(server, visit):
    page = visit(server.url)
    enter(page, "a wall, made of brick")
    expect(page).to_have_url(f"{server.url}/?text=a+wall%2C+made+of+brick")
    expect_hits(page, server.hits("text", text="a wall, made of brick", k=PAGE)[:3])
    enter(page, "Deep Sea")
    expect(page).to_have_url(f"{server.url}/?tag=deep+sea")
    expect_first(page, "blue")
    page.get_by_role("button", name="Clear the search").click()
    search_box(page).fill("greenn")
    page.get_by_role("option", name="greenness").click()
    expect_first(page, "green")


def test_hits_say_whether_they_carry_the_words_and_either_kind_can_be_shown_alone(server, visit):
    mossy = {f"green-{n}" for n in range(4, PICTURES, 6)}
    page = visit(f"{server.url}/?tag=moss")
    reasons = page.locator(".reason")
    expect(reasons).to_have_text(["moss"] * len(mossy) + ["by picture"] * (PAGE - len(mossy)))

    page.get_by_label("Show").select_option("only")
    expect(page).to_have_url(f"{server.url}/?tag=moss&carried=only")
    page.reload()
    expect(reasons).to_have_count(len(mossy))
    assert set(shown_ids(page)) == mossy
    enter(page, "ocean")
    page.get_by_role("link", name="Show all results").click()
    expect(page).to_have_url(f"{server.url}/?tag=moss&tag=ocean")

    page.goto(f"{server.url}/?tag=moss&carried=skip")
    expect(reasons).to_have_text(["by picture"] * PAGE)
    assert not mossy & set(shown_ids(page))
    page.locator(".tile .open").first.press("o")  # The service refuses the choice without words.
    expect(page.get_by_label("Show")).to_be_hidden()
    expect(reasons).to_have_count(0)
    expect_first(page, "green")


def test_minus_no_and_without_deny_a_word_unless_they_start_a_tag(changed_server, visit):
    server = changed_server
    tags = Tags({"-5": 1.0, "no parking": 1.0})
    server.index([Item("sign", {"image": Picture(picture("red", 7)), "text": tags})])
    page = visit(server.url)
    denied = server.hits("text", tags={"fern": 1, "moss": -1}, k=PAGE)
    assert not any("moss" in hit["tags"] for hit in denied)
    for typed in ("fern -moss", "fern without moss", "fern, no moss", "fern, -moss"):
        search_box(page).press_sequentially(f"{typed}\n")  # Key by key, a comma ends a chip.
        expect(page.get_by_role("search")).to_contain_text(re.compile("fern.*moss"))
        expect(page.locator(".reason.carried")).to_have_text(["fern"] * 13)
        expect(page.locator(".tile[data-id=green-4]")).to_have_count(0)
        expect_hits(page, denied[:3])
        page.get_by_role("button", name="Clear the search").click()
        expect(page.locator(".reason")).to_have_count(0)

    for tag in tags.weights:
        enter(page, tag)
        expect(page.locator(".tile[data-id=sign] .reason")).to_have_text(tag)
        page.get_by_role("button", name="Clear the search").click()


def test_a_picture_can_be_chosen_dropped_or_pasted(server, visit):
    page = visit(server.url)
    with page.expect_file_chooser() as chooser:
        page.get_by_role("button", name="Search with a picture").click()
    chooser.value.set_files({"name": "a.png", "mimeType": "image/png", "buffer": picture("blue")})
    expect_first(page, "blue")
    hand_over(page, "drop", [("b.png", picture("green"))])
    expect_first(page, "green")
    hand_over(page, "paste", [("c.png", picture("blue", 1))])
    expect_first(page, "blue")
    hand_over(page, "drop", [("d.png", b"no picture")])
    expect(page.get_by_role("alert")).to_contain_text("JPEG")
    page.reload()
    expect(page.get_by_role("heading", name="Choose the picture again")).to_be_visible()


def test_scrolling_brings_every_item_once_and_back_returns_to_the_same_place(server, visit):
    page = visit(server.url)
    for total in (PICTURES + 2, PICTURES + 1):  # Browsing shows the item with no picture too.
        expect(page.locator(".tile[data-id]")).to_have_count(PAGE)
        page.locator(".end-of-grid").scroll_into_view_if_needed()
        expect(page.locator(".end-of-grid")).to_have_text(f"{total} items")
        assert len(set(shown_ids(page))) == total
        enter(page, "moss" if total == PICTURES + 2 else "ocean")
    expect(page.locator(".tile[data-id]")).to_have_count(PAGE)
    page.go_back()
    expect(page.locator(".tile[data-id]")).to_have_count(PICTURES + 1)
    assert page.evaluate("scrollY") > 500


def test_unknown_tags_come_with_spellings_that_mend_the_query(server, visit):
    page = visit(f"{server.url}/?tag=brick&tag=chery")
    expect(page.locator(".notice")).to_contain_text("chery")
    page.locator(".notice").get_by_role("link", name="cherry").click()
    expect(page).to_have_url(f"{server.url}/?tag=brick&tag=cherry")

    page.goto(f"{server.url}/?tag=ocaen")
    expect(page.get_by_role("heading", name="does not know “ocaen”")).to_be_visible()
    page.get_by_role("link", name="ocean").click()
    expect_first(page, "blue")


def test_filters_keep_numbers_and_strings_apart(server, visit):
    page = visit(f"{server.url}/?tag=moss")
    expect_first(page, "green")

    def narrow(field, relation, value):
        page.get_by_role("button", name="Filter", exact=True).click()
        page.get_by_label("Field").select_option(field)
        if relation:
            page.get_by_label("Relation").select_option(label=relation)
        page.get_by_label("Value").fill(value)
        page.keyboard.press("Enter")

    narrow("n", "is at most", "9")
    narrow("shot.roll", "is", "1")
    expect(page.locator(".end-of-grid")).to_have_text("5 items")
    assert set(shown_ids(page)) == {"green-1", "red-3", "blue-5", "green-7", "red-9"}
    narrow("labels", None, "redness")
    expect(page.get_by_role("heading", name="Nothing passes the filter")).to_be_visible()
    page.get_by_role("button", name="Remove n ≤ 9").click()
    expect(page.locator(".end-of-grid")).to_have_text("2 items")
    assert set(shown_ids(page)) == {"red-15", "red-45"}

    page.goto(f"{server.url}/?tag=moss&filter=%7Bbroken")
    page.get_by_role("link", name="Remove the filter").click()
    page.get_by_label("Match on").select_option("text")
    expect(page.locator(".tile[data-id=note] .words")).to_have_text("mossfern")


def test_the_keyboard_alone_reaches_an_item_and_more_like_it(server, visit):
    page = visit(f"{server.url}/?tag=ocean")
    expect_first(page, "blue")
    ids = shown_ids(page)
    for key in ("/", "ArrowDown", "ArrowRight", "Enter"):
        page.keyboard.press(key)
    item = page.get_by_role("dialog")
    expect(item.get_by_role("heading", name=ids[1], exact=True)).to_be_visible()
    expect(item.locator(".prediction").first).to_contain_text("blueness")
    page.keyboard.press("ArrowRight")
    expect(item.get_by_role("heading", name=ids[2], exact=True)).to_be_visible()
    page.keyboard.press("Escape")
    expect(page.locator(".tile .open").nth(2)).to_be_focused()
    expect(page).to_have_url(f"{server.url}/?tag=ocean")
    page.keyboard.press("o")
    expect(page).to_have_url(f"{server.url}/?like={ids[2]}")
    similar = server.json("GET", f"/v1/items/{ids[2]}/similar?target=image&k={PAGE}")
    expect_hits(page, similar["hits"][:3])


def test_markup_stays_text_and_an_odd_id_reaches_its_own_item(changed_server, visit):
    server, path = changed_server, f"/v1/items/{quote(ODD_ID, safe='')}"
    page = visit(f"{server.url}/?{urlencode({'tag': MARKUP, 'item': ODD_ID})}", thumbnails=True)
    item = page.get_by_role("dialog")
    expect(item.get_by_role("heading", name=MARKUP)).to_be_visible()
    expect(item.get_by_role("link", name=MARKUP)).to_be_visible()
    expect(item.locator("img")).to_have_js_property("naturalWidth", 48)
    item.get_by_role("combobox", name="Labels").fill(MARKUP)
    with page.expect_response("**/v1/items/update"):
        page.keyboard.press("Enter")
    assert server.json("GET", path)["labels"] == ["redness", MARKUP]

    item.get_by_role("link", name="Only like this").click()
    expect(page.get_by_role("search")).to_contain_text(f"Like {MARKUP}")
    expect_first(page, "red")
    assert page.locator("img[onerror]").count() == 0

    page.go_back()
    item.get_by_role("button", name="Delete").click()
    item.get_by_role("button", name="Move to trash").click()
    expect(item).to_be_hidden()
    assert server.http.get(path).status_code == 404
    assert ODD_ID not in shown_ids(page)


def test_a_slow_busy_or_lost_service_is_shown_and_got_over(server, visit):
    page = visit(server.url)
    held = []
    page.route("**/v1/search/**", lambda route: held.append(route), times=1)
    enter(page, "moss")
    expect(page.locator(".grid.loading")).to_be_visible()
    held[0].abort()
    expect(page.get_by_role("alert")).to_contain_text("The service does not answer")

    busy = {"error": {"code": "busy", "message": "Too much work."}}
    refuse = {"status": 429, "headers": {"Retry-After": "1"}, "json": busy}
    page.route("**/v1/search/**", lambda route: route.fulfill(**refuse), times=1)
    page.get_by_role("button", name="Try again").click()
    expect_first(page, "green")


def test_every_view_fits_a_phone_in_the_dark(server, visit):
    phone = {"viewport": {"width": 320, "height": 640}, "has_touch": True, "color_scheme": "dark"}
    page = visit(f"{server.url}/?tag=moss&tag={'long' * 60}", thumbnails=True, **phone)
    landmarks = {"Search": ".notice", "Add": ".drop-zone", "Label": ".choice", "Models": ".model"}
    for view, landmark in landmarks.items():
        page.get_by_role("navigation").get_by_role("link", name=view).tap()
        expect(page.locator(landmark).first).to_be_visible()
        assert page.evaluate("document.documentElement.scrollWidth") <= 320
    colour = page.evaluate("getComputedStyle(document.body).backgroundColor.match(/\\d+/g)")
    assert max(map(int, colour)) < 50


def test_the_page_says_when_a_word_was_read_as_another(tmp_path, minilm, visit):  # noqa: F811
    settings = settings_in(tmp_path)
    store_model(settings, items=album(), features=FeatureOptions(text_features="minilm"))
    with Server(settings) as server:
        server.index(album())
        page = visit(server.url)
        enter(page, "masonry")
        expect(page.locator(".notice")).to_contain_text("Read “masonry” as “brick”")
        expect_first(page, "red")
