"""Videos, raw files, text, places and copies, in one folder that needs a key."""

import zipfile

import pytest
from PIL import Image
from playwright.sync_api import expect

from tests.features.pictures import scene
from tests.library.home import backdate
from tests.server import wait_until
from tests.web.test_folder import following
from tests.web.world import MARKUP, button, expect_to_fit, hand_over, heading, unlock, view

for name in ("av", "rawpy", "reverse_geocode"):
    pytest.importorskip(name)

from tests.library.films import dng, film  # noqa: E402
from tests.library.test_places import taken_at  # noqa: E402

NARROW = {"viewport": {"width": 340, "height": 640}, "has_touch": True}
SMALL = f"sent/{MARKUP} #?%2F.jpg"
GROUPS = [["big.jpg", SMALL], ["pier.jpg", "pier small.jpg"]]
# The browser's own dialog cannot be answered, so the file is one in the page's private storage.
PICKER = """window.showSaveFilePicker = async ({ suggestedName }) => window.picked =
    await (await navigator.storage.getDirectory()).getFileHandle(suggestedName, { create: true })"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("media")
    (folder / "sent").mkdir()
    film(folder / "trip clip.webm", [(scene(1), 2), (scene(2), 20)], rate=2, codec="libvpx")
    film(folder / "trip old.avi", [(scene(3), 1)], codec="mpeg4")
    dng(folder / "trip sensor.dng", 4)
    taken_at(folder / "trip paris.jpg", 48.8584, 2.2945, seed=5)
    taken_at(folder / "trip sydney.jpg", -33.8568, 151.2153, seed=6)
    for seed, (best, copy) in enumerate(GROUPS, 7):
        scene(seed, (640, 480)).save(folder / best)
        Image.open(folder / best).resize((320, 240)).save(folder / copy)
    for path in folder.rglob("*.*"):
        backdate(path)
    return folder


@pytest.fixture(scope="module")
def server(tmp_path_factory, folder):
    keys = {"api_key": "writes", "read_key": "reads"}
    with following(folder, tmp_path_factory.mktemp("state"), **keys) as server:
        wait_until(lambda: server.http.get("/v1/stats").json().get("items") == 9, 180)
        wait_until(lambda: not server.json("GET", "/v1/library")["stage"], 180)
        ids = [path.name for path in folder.glob("trip *")]
        server.json("POST", "/v1/items/tag", json={"ids": ids, "add": ["trip"]})
        yield server


@pytest.fixture
def enter(server, visit):
    def open_page(query="", key="writes", **options):
        page = visit(f"{server.url}/{query}", thumbnails=True, **options)
        unlock(page, "This collection needs a key", key)
        return page

    return open_page


def tile(page, item_id):
    return page.locator(f'.tile[data-id="{item_id}"]')


def downloaded(target):
    with target.page.expect_download() as started:
        target.click()
    return started.value


def stored_tags(server):
    return {item["id"]: item["tags"] for item in server.json("GET", "/v1/items")["items"]}


def test_a_video_plays_from_its_hit_and_what_cannot_play_is_offered_as_a_file(
    enter, folder, tmp_path
):
    page = enter(key="reads", **NARROW)
    clip = tile(page, "trip clip.webm")
    expect(clip.locator(".badges")).to_have_text("Video")
    scene(2).save(tmp_path / "query.png")
    with page.expect_request("**/trip%20clip.webm/thumbnail?at=2"):
        hand_over(page, "drop", [("query.png", (tmp_path / "query.png").read_bytes())])
    expect(clip.locator(".badges")).to_have_text("0:02")

    large = {"Content-Length": "230000000"}
    page.route("**/original", lambda route: route.fulfill(headers=large, body="webm"), times=1)
    clip.locator(".open").click()
    button(page, "Load and play (230 MB)").click()
    video = page.locator("video")
    wait_until(lambda: video.evaluate("video => video.played.length"))
    assert video.evaluate("video => video.played.start(0)") == 2
    video.press("ArrowRight")  # It seeks, and does not lead to the next item.
    expect(button(page, "Copy path")).to_be_hidden()
    expect(heading(page, "trip clip.webm")).to_be_visible()
    button(page, "Close").click()
    expect(video).to_have_count(0)

    asked = []
    page.on("request", lambda request: "/original" in request.url and asked.append(request.url))
    tile(page, "trip old.avi").locator(".open").click()
    expect(page.locator(".stage")).to_contain_text("This video does not play here.")
    expect(page.locator(".stage img")).to_be_visible()
    page.evaluate("window.showSaveFilePicker = undefined")  # As in Firefox and Safari.
    saved = downloaded(button(page, "Download the video"))
    assert saved.suggested_filename == "trip old.avi"
    assert saved.path().read_bytes() == (folder / "trip old.avi").read_bytes()
    button(page, "Close").click()

    tile(page, "trip sensor.dng").get_by_text("RAW").click(force=True)
    expect(page.locator("img.original")).to_be_visible()
    names = {url.split("/items/")[1] for url in asked}
    assert names == {"trip%20old.avi/original", "trip%20sensor.dng/original?jpeg=true"}


def test_places_narrow_a_search_and_an_item_shows_its_text_and_gives_its_path(enter, folder):
    page = enter("?text=trip", permissions=["clipboard-read", "clipboard-write"])
    facets = page.get_by_role("complementary")
    expect(facets.get_by_role("heading")).to_have_text(["Kind", "Country", "Region", "City"])

    def with_text(route):
        route.fulfill(json=route.fetch().json() | {"ocr": f"Total 48213\n{MARKUP}"})

    page.route("**/items/trip%20paris.jpg", with_text)
    tile(page, "trip paris.jpg").locator(".open").click()
    expect(page.locator(".lettering")).to_have_text(f"Total 48213 {MARKUP}")
    expect(page.locator(".place a")).to_have_text(["Paris", "Île-de-France", "France"])
    page.evaluate("() => { navigator.clipboard.writeText = () => Promise.reject(); }")
    button(page, "Copy path").click()
    expect(page.locator("#toast")).to_have_text("Copied the path.")
    assert page.evaluate("navigator.clipboard.readText()") == str(folder / "trip paris.jpg")

    page.get_by_role("link", name="France", exact=True).click()
    expect(page.locator(".tile .caption")).to_have_text(["trip paris.jpg"])
    expect(page.locator(".conditions")).to_have_text("Country: France")

    later = {"following": True, "stage": "Reading text", "done": 3, "total": 40}
    page.route("**/v1/library", lambda route: route.fulfill(json=later))
    said = "Ready to search. Now reading text in pictures: 3 of 40"
    expect(page.get_by_role("region", name="Folder")).to_contain_text(said)


def test_a_selection_is_downloaded_with_a_key_that_only_reads(enter, folder):
    page = enter(key="reads", **NARROW)
    page.evaluate(f"() => {{ {PICKER} }}")
    button(page, "Select").click()
    expect(page.locator(".tag-bar .row").get_by_role("button")).to_have_text(["Done", "DownloadD"])
    for name in ("big.jpg", "pier.jpg"):
        page.get_by_role("checkbox", name=name).check()
    with zipfile.ZipFile(downloaded(button(page, "Download")).path()) as archive:
        assert archive.namelist() == ["big.jpg", "pier.jpg"]
        assert archive.read("big.jpg") == (folder / "big.jpg").read_bytes()

    page.get_by_role("checkbox", name="trip old.avi").check()
    button(page, "Download").click()
    written = "async () => window.picked ? (await picked.getFile()).size : 0"
    sizes = [(folder / name).stat().st_size for name in ("big.jpg", "pier.jpg", "trip old.avi")]
    wait_until(lambda: page.evaluate(written) > sum(sizes))


def test_copies_go_to_the_trash_with_their_tags_passed_on_and_undo_puts_all_back(server, enter):
    server.json("POST", "/v1/items/tag", json={"ids": [SMALL], "add": ["granny"]})
    before = stored_tags(server)
    page = enter("?like=trip+paris.jpg", **NARROW)
    page.locator(".tile", has_text="+1 copy").first.locator(".open").click()
    page.get_by_role("link", name="Review 1 other copy").click()
    expect(page.locator(".copies")).to_have_count(1)
    view(page, "Copies")
    expect(page.locator(".copies")).to_have_count(2)
    expect_to_fit(page)
    tabs = page.locator("nav a").evaluate_all("all => all.map(a => a.scrollWidth - a.clientWidth)")
    assert tabs == [0] * 7

    first = page.get_by_role("region", name="Copies of big.jpg")
    expect(first).to_contain_text("gains the tag “granny”")
    button(first, "Trash 1 copy").click()
    expect(page.locator(".copies")).to_have_count(1)
    after = stored_tags(server)
    assert (SMALL in after, after["big.jpg"]) == (False, ["granny"])
    button(page, "Undo").click()
    expect(first).to_be_visible()
    assert stored_tags(server) == before

    button(page.get_by_role("region", name="Copies of pier.jpg"), "Compare").press("Enter")
    expect(page.locator(".size")).to_contain_text("640 × 480")
    page.keyboard.press("ArrowRight")
    expect(page.locator(".size")).to_contain_text("320 × 240")
    button(page, "Keep only this one").click()
    button(page, "Trash all extra copies").click()
    button(page, "Move to trash").click()
    expect(heading(page, "No copies")).to_be_visible()
    assert set(before) - set(stored_tags(server)) == {SMALL, "pier.jpg"}
    button(page, "Undo").click()
    expect(page.locator(".copies")).to_have_count(2)
    assert stored_tags(server) == before


def test_of_thousands_of_groups_few_are_drawn_and_none_loses_its_last_copy(server, enter):
    groups = [[f"gone-{n}.jpg", "pier.jpg"] for n in range(3000)]
    page = enter()
    page.route("**/v1/duplicates", lambda route: route.fulfill(json={"groups": groups}))
    view(page, "Copies")
    expect(page.get_by_role("status").first).to_contain_text("3,000 extra copies")
    assert page.locator(".copies").count() == 20
    button(page, "Trash all extra copies").click()
    expect(page.locator("#toast")).to_contain_text("Nothing was moved.")
    assert "pier.jpg" in stored_tags(server)
