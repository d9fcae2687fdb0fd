"""A service with several collections, none of which is `default`."""

import re

import pytest
from playwright.sync_api import expect

from tests.collections.shop import OWN, vectors
from tests.planted import settings_in
from tests.server import Server
from tests.web.world import (
    MARKUP,
    PHONE,
    button,
    decide,
    enter,
    expect_to_fit,
    hand_over,
    heading,
    picture,
    shown_ids,
    unlock,
    view,
)

BRANDS = ["acme", "bolt", MARKUP]
PRODUCTS = 36


def product(n, image):
    metadata = {
        "brand": BRANDS[n % 3],
        "size": {"eu": 36 + n % 9},
        "line": str(2020 + n % 2),
        "in_stock": n % 4 > 0,
        "serial": f"S{n}",
        "shop_id": n % 2,
        "added": f"2024-01-0{1 + n % 2}",
        "blurb": f"Hard-wearing, light and made to last for {n % 2} years or more.",
        "currency": "EUR",
    }
    words = {"tags": ["shoe" if n < 24 else "hat"]}
    return {"id": f"p{n}", "image": {"features": image}, "words": words, "metadata": metadata}


def create(server, name, body, items=()):
    server.json("PUT", f"/v1/collections/{name}", json=body)
    if items:
        report = server.json("POST", f"/v1/collections/{name}/items", json={"items": items})
        assert report["failed"] == []


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    images = vectors(PRODUCTS)[1].tolist()
    with Server(settings_in(tmp_path_factory.mktemp("shops"), api_key="writes")) as server:
        create(server, "shop", OWN, [product(n, image) for n, image in enumerate(images)])
        create(
            server,
            "twin",
            OWN,
            [{"id": f"p{n}", "image": {"features": images[n]}} for n in range(4)],
        )
        create(server, "photos", {"image_features": "colour-gist"})
        yield server


def open_with(visit, url, key="writes", **options):
    page = visit(url, **options)
    unlock(page, "This collection needs a key", key)
    return page


def test_each_collection_has_its_own_address_items_and_memory(server, visit):
    page = open_with(visit, server.url)
    counts, chooser = page.locator("#counts"), page.get_by_role("combobox", name="Collection")
    expect(heading(page, "Choose a collection")).to_be_visible()
    page.get_by_role("link", name="twin 4 items").click()
    expect(page.locator(".tile[data-id]")).to_have_count(4)
    view(page, "Label")
    decide(page, "s")

    chooser.select_option("shop")
    expect(counts).to_contain_text("36 items")
    enter(page, "hat")
    expect(page.locator(".reason.carried")).to_have_count(12)
    links = page.locator("a[href^='?']").evaluate_all("all => all.map(link => link.search)")
    assert {link.partition("&")[0] for link in links} == {"?collection=shop"}
    page.reload()
    page.locator(".tile .open").first.click()
    page.get_by_role("dialog").get_by_role("link", name="Only like this").click()
    expect(page).to_have_url(re.compile(r"\?collection=shop&like=p\d+$"))
    expect(page.locator(".tile .score").first).to_be_visible()
    view(page, "Models")
    expect(page.locator(".model").last).to_contain_text("ranks by plain cosine")
    with page.expect_request(re.compile("/review")) as asked:
        view(page, "Label")
    assert asked.value.url.endswith("/v1/collections/shop/review?k=24")  # One more for each skip.

    chooser.select_option("photos")
    page.get_by_role("link", name="Add pictures").click()
    hand_over(page, "drop", [("a.png", picture("red"))])
    expect(page.get_by_text("1 picture added")).to_be_visible()
    assert server.json("GET", "/v1/collections/photos")["items"] == 1
    page.go_back()
    page.go_back()
    expect(heading(page, "Label")).to_be_visible()
    expect(chooser).to_have_value("shop")
    expect(counts).to_contain_text("36 items")

    for name in ("..", MARKUP):
        page.goto(f"{server.url}/?collection={name}")
        expect(heading(page, f"There is no collection “{name}”")).to_be_visible()
        expect(page.get_by_role("link", name="shop 36 items")).to_be_visible()


def test_a_collections_key_leads_to_it_and_opens_no_other(server, visit):
    key = server.json("POST", "/v1/collections/twin/keys", json={})["key"]
    page = open_with(visit, f"{server.url}/?collection=shop&tag=hat", key, **PHONE)
    expect(page).to_have_url(f"{server.url}/?collection=twin")
    expect(page.locator("#collection")).to_have_text("twin")
    expect(page.get_by_role("combobox", name="Collection")).to_have_count(0)
    expect_to_fit(page)
    page.goto(server.url)
    expect(page.locator(".tile[data-id]")).to_have_count(4)
    page.goto(f"{server.url}/?collection=shop")
    expect(heading(page, "This collection needs a key")).to_be_visible()
    page.go_back()
    button(page, "Forget key").click()
    expect(heading(page, "This collection needs a key")).to_be_visible()


def test_facets_count_the_matches_and_filter_by_values_of_their_own_type(server, visit):
    def group(name):
        return panel.get_by_role("group", name=name)

    def choose(name, value, matches):
        group(name).get_by_title(value, exact=True).click()
        expect(page.get_by_text(f"{matches} matches", exact=True)).to_be_visible()

    page = open_with(
        visit, f"{server.url}/?collection=shop", viewport={"width": 1200, "height": 800}
    )
    expect(page.locator("#counts")).to_contain_text("36 items")
    panel, held = page.get_by_role("complementary"), []
    page.route(re.compile("facets="), lambda route: held.append(route), times=1)
    with page.expect_request(re.compile("facets=")):
        page.goto(f"{page.url}&tag=shoe&carried=only")  # The same matches under any model.
    expect(page.get_by_text("24 matches")).to_be_visible()  # The hits do not wait for the counts.
    before = page.locator(".tile").first.bounding_box()
    held[0].continue_()
    expect(panel.get_by_role("heading")).to_have_text(
        ["brand", "size \u203a eu", "line", "in_stock"]
    )
    assert page.locator(".tile").first.bounding_box() == before
    expect(group("brand").get_by_role("button")).to_have_text([f"{MARKUP}8", "acme8", "bolt8"])

    choose("brand", "acme", 8)
    expect(group("line").get_by_role("button")).to_have_text(["20204", "20214"])
    choose("brand", MARKUP, 16)
    choose("line", "2020", 8)
    choose("in_stock", "no", 4)
    page.set_viewport_size(PHONE["viewport"])
    page.reload()
    expect(panel.get_by_role("button", pressed=True)).to_have_count(4)
    assert sorted(shown_ids(page)[:4]) == ["p0", "p12", "p20", "p8"]
    expect_to_fit(page)
    choose("in_stock", "no", 8)
    button(page, "Remove line: 2020").click()
    button(page, f"Remove brand: acme or {MARKUP}").click()
    button(group("size"), "3 more").click()
    choose("size", "44", 2)
    page.go_back()
    expect(panel.get_by_role("button", pressed=True)).to_have_count(0)

    page.goto(f"{server.url}/?collection=twin&like=p0")
    expect(page.locator(".tile[data-id]")).to_have_count(3)
    expect(panel).to_be_hidden()
