"""A small album for the page to show: pictures of three colours, and a few awkward items."""

import base64
import io
import re

import numpy as np
from PIL import Image
from playwright.sync_api import expect

from ssmh.items import Item, Picture, Tags

COLOURS = {"red": (220, 40, 40), "green": (40, 180, 60), "blue": (40, 70, 220)}
TAGS = {"red": ["cherry", "brick"], "green": ["moss", "fern"], "blue": ["ocean", "deep sea"]}
PICTURES = 75
MARKUP = "<img src=x onerror=alert(1)>"
ODD_ID = "a/b c%2F#?日本/similar"
PHONE = {"viewport": {"width": 320, "height": 480}, "has_touch": True}


def picture(colour, seed=0):
    """A PNG of this colour, with noise of its own."""
    noise = np.random.default_rng(seed).normal(0, 20, (32, 48, 3))
    file = io.BytesIO()
    Image.fromarray(np.uint8(np.clip(COLOURS[colour] + noise, 0, 255))).save(file, "PNG")
    return file.getvalue()


def album():
    """Items named like "red-3". One in five has its label, which is like "redness"."""
    items = []
    for n in range(PICTURES):
        colour = list(COLOURS)[n % 3]
        inputs = {"image": Picture(picture(colour, n)), "text": Tags({TAGS[colour][n % 2]: 1.0})}
        labels = (f"{colour}ness",) if n % 5 == 0 else ()
        items.append(Item(f"{colour}-{n}", inputs, labels, {"n": n, "shot": {"roll": str(n % 2)}}))
    odd = {"image": Picture(picture("red", 99)), "text": Tags({"cherry": 1.0, MARKUP: 1.0})}
    items.append(Item(ODD_ID, odd, ("redness",), {"name": MARKUP, MARKUP: MARKUP}))
    items.append(Item("note", {"text": Tags({"moss": 1.0, "fern": 1.0})}, ("greenness",)))
    return items


def bare_photos():
    """Pictures with no tag, caption or label, named like "red-3"."""
    colours = list(COLOURS) * 12
    return [
        Item(f"{colour}-{n}", {"image": Picture(picture(colour, n))})
        for n, colour in enumerate(colours)
    ]


def heading(page, name):
    return page.get_by_role("heading", name=name)


def button(scope, name):
    return scope.get_by_role("button", name=name, exact=True)


def view(page, name):
    page.get_by_role("navigation").get_by_role("link", name=name).click()


def unlock(page, prompt, key):
    expect(heading(page, prompt)).to_be_visible()
    page.get_by_label("Key", exact=True).fill(key)
    page.keyboard.press("Enter")


def search_box(page):
    return page.get_by_role("combobox", name="Search")


def enter(page, text):
    search_box(page).fill(text)
    search_box(page).press("Enter")


def expect_first(page, kind):
    first = page.locator(".tile:has(.score)").first
    expect(first).to_have_attribute("data-id", re.compile(f"^{kind}-"))


def expect_hits(page, hits):
    """The grid starts with these, as the API gave them."""
    for place, hit in enumerate(hits):
        expect(page.locator(".tile").nth(place)).to_have_attribute("data-id", hit["id"])


def expect_to_fit(page):
    assert page.evaluate("document.documentElement.scrollWidth") <= page.viewport_size["width"]


def shown_ids(page):
    return page.locator(".tile[data-id]").evaluate_all("all => all.map(tile => tile.dataset.id)")


def labels_of(server, item_id):
    return server.json("GET", f"/v1/items/{item_id}")["labels"]


def current(page):
    return page.locator(".item[data-id]").get_attribute("data-id")


def decide(page, *keys):
    """Press keys that lead to another item, and return the id of the one that was left."""
    left = current(page)
    for key in keys:
        page.keyboard.press(key)
    expect(page.locator(".item[data-id]")).not_to_have_attribute("data-id", left)
    return left


def slow_double_click(target, between):
    """Click twice on one spot, and let the page answer the first click before the second."""
    target.hover()
    for click_count in (1, 2):
        target.page.mouse.down(click_count=click_count)
        target.page.mouse.up(click_count=click_count)
        between()


def swipe(page, start, end):
    touch = page.context.new_cdp_session(page)
    for kind, points in (("touchStart", [start]), ("touchMove", [end]), ("touchEnd", [])):
        points = [{"x": x, "y": y} for x, y in points]
        touch.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})


def hand_over(page, event, files):
    """Drop or paste `files`, which are pairs of a name and its content."""
    page.evaluate(
        """([event, files]) => {
            const data = new DataTransfer();
            for (const [name, content] of files) {
                const bytes = Uint8Array.from(atob(content), (each) => each.charCodeAt(0));
                data.items.add(new File([bytes], name));
            }
            const options = { bubbles: true, dataTransfer: data, clipboardData: data };
            const Kind = event === "drop" ? DragEvent : ClipboardEvent;
            document.body.dispatchEvent(new Kind(event, options));
        }""",
        [event, [(name, base64.b64encode(content).decode()) for name, content in files]],
    )
