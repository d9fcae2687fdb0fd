"""The page of `ssmh serve FOLDER`. The tests share one folder, and leave its items as they were."""

import re
from urllib.parse import quote, urlencode

import pytest
from playwright.sync_api import expect

from tests.features.pictures import scene
from tests.library.home import backdate, photo
from tests.planted import settings_in
from tests.server import Server, wait_until
from tests.web.world import (
    MARKUP,
    PHONE,
    button,
    hand_over,
    heading,
    search_box,
    shown_ids,
    swipe,
    unlock,
)

ODD_NAME = f"{MARKUP} #?%2F.jpg"
TAKEN = {
    "a.jpg": "2019:05:31 23:59:59",
    "b.jpg": "2019:06:30 23:59:59",
    "c.jpg": "2019:07:01 00:00:00",
    ODD_NAME: "2019:06:01 00:00:00",
}
NEWEST_FIRST = ["c.jpg", "b.jpg", ODD_NAME, "a.jpg", "scan.tiff"]
SCAN_SIZE = (1200, 900)


def following(folder, state, **settings):
    options = ("--no-browser", "--image-features", "colour-gist")
    return Server(settings_in(state, **settings), folder, *options)


def wait_for_items(server, count):
    wait_until(lambda: server.http.get("/v1/stats").json().get("items") == count, 180)


def hurry(page):
    """Shorten the page's waits between looks at the folder, which last seconds."""
    page.add_init_script(
        """const wait = setTimeout;
        window.setTimeout = (then, time) => wait(then, time > 1000 && time <= 3000 ? 300 : time);"""
    )
    return page


def expect_grid(page, ids):
    expect(page.locator(".tile .caption")).to_have_text(ids)
    assert shown_ids(page) == ids


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("photos")
    for seed, (name, taken) in enumerate(TAKEN.items()):
        photo(folder / name, seed, taken=taken)
    scene(9, SCAN_SIZE).save(folder / "scan.tiff")
    backdate(folder / "scan.tiff")
    (folder / f"{MARKUP}.png").write_bytes(b"no picture")
    return folder


@pytest.fixture(scope="module")
def server(tmp_path_factory, folder):
    keys = {"api_key": "writes", "read_key": "reads"}
    with following(folder, tmp_path_factory.mktemp("state"), max_batch_items=2, **keys) as server:
        wait_for_items(server, len(NEWEST_FIRST))
        yield server


@pytest.fixture
def enter_with_key(server, visit):
    def open_page(query="", **options):
        page = hurry(visit("about:blank", thumbnails=True, **options))
        page.goto(f"{server.url}/{query}")
        unlock(page, "This collection needs a key", "writes")
        return page

    return open_page


@pytest.fixture
def add_photos(server, folder):
    """Add photos that are newer than all others, the first of them the newest."""
    added = []

    def add(*names):
        for n, name in enumerate(names):
            added.append(
                photo(folder / name, list(name.encode()), taken=f"{2030 - n}:01:01 12:00:00")
            )

    yield add
    for path in added:
        path.unlink(missing_ok=True)
    wait_for_items(server, len(NEWEST_FIRST))


def test_an_empty_folder_says_why_it_waits_then_shows_its_first_photo_and_its_loss(visit, tmp_path):
    (folder := tmp_path / "photos").mkdir()
    with following(folder, tmp_path) as server:
        page = hurry(visit("about:blank", **PHONE))
        page.goto(server.url)
        banner = page.get_by_role("region", name="Folder")
        expect(heading(page, "Getting your photos ready")).to_be_visible()
        expect(banner).to_contain_text("Waiting for the first picture")

        stuck = server.json("GET", "/v1/library") | {"problems": [f"{MARKUP} is no picture."]}
        page.route("**/v1/library", lambda route: route.fulfill(json=stuck))
        page.get_by_role("link", name="Add").click()
        expect(heading(page, "Pictures cannot be added here yet")).to_be_visible()
        expect(banner.get_by_text(stuck["problems"][0])).to_be_visible()
        hand_over(page, "drop", [("a.png", b"")])
        expect(page.get_by_text("once the collection is open")).to_be_visible()
        page.unroute("**/v1/library")
        page.get_by_role("link", name="Search").click()

        photo(folder / "first.jpg", 1)
        expect_grid(page, ["first.jpg"])
        expect(button(page, "Dates")).to_be_visible()
        expect(banner).to_contain_text("Picture features: colour-gist")
    expect(banner.get_by_role("alert")).to_contain_text("The service does not answer")
    expect(banner).not_to_contain_text("not being read")


def test_the_banner_counts_and_names_a_failed_file_as_text(server, enter_with_key):
    wait_until(lambda: server.json("GET", "/v1/library")["failed"])
    page = enter_with_key(**PHONE)
    banner = page.get_by_role("region", name="Folder")
    banner.get_by_text("1 file could not be read").click()
    expect(banner.get_by_role("listitem")).to_contain_text(f"{MARKUP}.png is not a picture")

    busy = {"following": True, "stage": "Reading pictures", "done": 250, "total": 1000}
    page.route("**/v1/library", lambda route: route.fulfill(json=busy))
    expect(banner).to_contain_text("Reading pictures: 250 of 1,000")
    expect(banner.get_by_role("progressbar")).to_have_js_property("position", 0.25)
    assert page.evaluate("document.documentElement.scrollWidth") <= 320

    busy |= {"stage": "", "folder": "/home/Pictures", "data": "/home/kept", "notes": [MARKUP]}
    expect(banner).to_contain_text("Following the folder “Pictures”")
    expect(banner.locator(".problems")).to_be_hidden()
    banner.get_by_text("Details").click()
    expect(banner.get_by_role("listitem")).to_contain_text(["/home/Pictures", "/home/kept", MARKUP])

    busy["notice"] = f"Simpler picture features stand in. {MARKUP}"
    expect(banner.get_by_role("alert")).to_have_text(busy["notice"])


def test_new_photos_wait_behind_a_button_for_one_who_has_scrolled(enter_with_key, add_photos):
    page = enter_with_key(**PHONE)
    expect_grid(page, NEWEST_FIRST)
    page.evaluate("scrollTo(0, 150)")
    add_photos("new.jpg")
    expect(offer := button(page, "Show 1 new item")).to_be_visible()
    assert shown_ids(page) == NEWEST_FIRST
    offer.click()
    expect_grid(page, ["new.jpg", *NEWEST_FIRST])
    expect(offer).to_be_hidden()


def test_a_search_offers_new_photos_runs_again_on_enter_and_drops_a_renamed_one(
    server, folder, enter_with_key, add_photos
):
    def is_stored(name):
        return server.http.get(f"/v1/items/{name}").status_code == 200

    page = enter_with_key("?like=a.jpg")
    expect(tiles := page.locator(".tile[data-id]")).to_have_count(4)
    add_photos("first.jpg", "second.jpg")
    button(page, "2 new items: search again").click()
    expect(tiles).to_have_count(6)
    expect(page.locator(".arrivals button")).to_be_hidden()

    (folder / "second.jpg").rename(folder / "renamed.jpg")
    wait_until(lambda: is_stored("renamed.jpg") and not is_stored("second.jpg"))
    page.locator("[data-id='second.jpg'] .open").click()
    expect(page.get_by_role("dialog")).to_contain_text("renamed or moved")
    button(page, "Back to the results").click()
    expect(page.locator("[data-id='renamed.jpg']")).to_be_visible()

    (folder / "renamed.jpg").rename(folder / "second.jpg")
    wait_until(lambda: is_stored("second.jpg"))
    search_box(page).press("Enter")
    expect(page.locator("[data-id='second.jpg']")).to_be_visible()


def test_a_phone_shows_whole_names_swipes_and_enlarges(enter_with_key):
    phone = {"viewport": {"width": 390, "height": 700}, "has_touch": True, "is_mobile": True}
    page = enter_with_key("?like=a.jpg", device_scale_factor=4, **phone)
    expect(page.locator(".tile .score")).to_have_count(4)
    expect(page.locator(".tile .score:visible")).to_have_count(0)

    button(page, "Clear the search").tap()
    expect_grid(page, NEWEST_FIRST)
    page.locator("[data-id='a.jpg'] .open").tap()
    item = page.get_by_role("dialog", name="Item")
    expect(item.locator("dl")).to_have_text("Filea.jpgFolderThe top folder")
    swipe(page, (100, 200), (300, 210))
    expect(heading(item, ODD_NAME)).to_be_visible()
    swipe(page, (300, 200), (100, 210))
    expect(heading(item, "a.jpg")).to_be_visible()
    swipe(page, (300, 200), (100, 190))
    expect(item.get_by_role("img", name="scan.tiff")).to_be_visible()
    button(item, "View at real size").tap()
    enlarged = page.get_by_role("dialog", name="Real size").get_by_role("img")
    expect(enlarged).to_have_js_property("width", SCAN_SIZE[0])


def test_dates_include_both_days_whole_in_browsing_and_in_a_search(enter_with_key):
    page = enter_with_key(timezone_id="Pacific/Honolulu")
    first, last = page.get_by_label("From", exact=True), page.get_by_label("To", exact=True)
    button(page, "Dates").click()
    first.fill("2019-06-01")
    last.fill("2019-05-01")
    expect(last).to_have_js_property("validity.valid", False)
    last.fill("2019-06-30")
    last.press("Enter")
    expect_grid(page, ["b.jpg", ODD_NAME])

    page.locator(".tile .open").first.press("m")
    expect(page.locator(".tile .score")).to_have_count(1)
    assert shown_ids(page) == [ODD_NAME]
    page.go_back()
    expect(button(page, "Remove Taken Jun 1, 2019 to Jun 30, 2019")).to_be_visible()
    button(page, "Dates").click()
    first.fill("")
    last.press("Enter")
    expect_grid(page, ["b.jpg", ODD_NAME, "a.jpg", "scan.tiff"])
    button(page, "Remove Taken up to Jun 30, 2019").click()
    expect_grid(page, NEWEST_FIRST)


def test_a_reader_behind_a_proxy_sees_originals_at_real_size_and_cannot_select(server, visit):
    outside, passed = f"{server.url}/photos/", []

    def strip_prefix(route):
        passed.append(route.request.url)
        route.continue_(url=route.request.url.replace(outside, f"{server.url}/"))

    page = visit("about:blank", thumbnails=True, device_scale_factor=2, **PHONE)
    page.route("http://**/*", strip_prefix)
    page.goto(f"{outside}?{urlencode({'item': ODD_NAME})}")
    unlock(page, "This collection needs a key", "reads")
    item = page.get_by_role("dialog", name="Item")
    expect(item.get_by_role("img", name=ODD_NAME)).to_have_js_property("naturalWidth", 96)
    expect(heading(item, ODD_NAME)).to_be_visible()
    expect(item.get_by_text(re.compile(r"Taken Jun 1, 2019, 12:00\sAM"))).to_be_visible()

    expect_grid(page, NEWEST_FIRST)
    page.keyboard.press("ArrowRight")
    page.keyboard.press("ArrowRight")
    converted = item.get_by_role("img", name="scan.tiff")  # Chromium cannot read TIFF.
    expect(converted).to_have_js_property("naturalWidth", SCAN_SIZE[0])
    page.keyboard.press("Z")
    enlarged = page.get_by_role("dialog", name="Real size").get_by_role("img")
    expect(enlarged).to_have_js_property("width", SCAN_SIZE[0] / 2)
    page.keyboard.press("Escape")
    button(item, "Close").click()
    expect(page).to_have_url(outside)

    page.keyboard.press("s")
    expect(button(page, "Select")).to_be_hidden()
    expect(page.get_by_role("checkbox")).to_have_count(0)
    page.get_by_role("link", name="Models").click()
    expect(page.locator(".model").first).to_be_visible()
    expect(page.get_by_label("Picture features")).to_be_hidden()
    assert f"{outside}v1/items/{quote(ODD_NAME, safe='()')}/original" in passed
    assert [url for url in passed if not url.startswith(outside)] == []


def test_selected_items_are_deleted_once_confirmed_in_batches_that_the_service_takes(
    server, folder, enter_with_key, add_photos
):
    doomed = ["x.jpg", "y.jpg", "z.jpg"]
    add_photos(*doomed)
    wait_for_items(server, len(doomed + NEWEST_FIRST))
    page = enter_with_key()
    expect_grid(page, doomed + NEWEST_FIRST)
    button(page, "Select").click()
    page.keyboard.press("a")
    button(page, "Delete 8 items").click()
    button(page, "Keep").click()
    button(page, "Untick all").click()
    page.get_by_role("checkbox", name="x.jpg").click()
    page.get_by_role("checkbox", name="z.jpg").click(modifiers=["Shift"])

    confirm = button(page.get_by_role("dialog", name="Delete 3 items?"), "Delete")
    page.route("**/v1/items/delete", lambda route: route.abort(), times=1)
    page.keyboard.press("Delete")
    confirm.click()
    expect(page.get_by_text("Nothing was deleted.")).to_be_visible()
    button(page, "Delete 3 items").click()
    confirm.click()
    expect(page.get_by_text("Moved 3 items to the trash.")).to_be_visible()
    expect_grid(page, NEWEST_FIRST)
    expect(page.get_by_role("checkbox")).to_have_count(0)
    assert {item["id"] for item in server.json("GET", "/v1/items")["items"]} == {*NEWEST_FIRST}
    assert all((folder / name).exists() for name in doomed)


def test_retraining_takes_other_features_and_an_automatic_one_tells_its_verdict(
    server, enter_with_key
):
    page = enter_with_key("?view=models")
    features = page.get_by_label("Picture features")
    expect(features.locator(":checked")).to_have_text("colour-gist, as now")
    features.select_option("gist")
    button(page, "Retrain").click()
    expect(button(page, "Activate it")).to_be_visible(timeout=120_000)
    newest = server.json("GET", "/v1/models")["models"][-1]
    assert newest["settings"]["features"]["image_features"] == "gist"

    active = server.json("GET", "/v1/stats")["model"]
    tasks = server.json("GET", "/v1/tasks")["tasks"]
    page.route("**/v1/tasks", lambda route: route.fulfill(json={"tasks": tasks}))
    tasks.append(tasks[-1] | {"id": "lost", "verdict": "It was not activated."})
    expect(page.locator(".notice")).to_have_text("It was not activated.")
    tasks.append(tasks[-1] | {"id": "won", "model": active, "verdict": "It is now active."})
    expect(page.locator(".notice.good")).to_have_text("It is now active.Try a search")
