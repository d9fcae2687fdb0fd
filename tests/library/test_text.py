"""The text in pictures is read after a sync, once, and finds them."""

import shutil
import threading
from contextlib import suppress
from dataclasses import replace

import pytest
from PIL import Image
from sklearn.preprocessing import normalize

from ssmh.features.pictures import lettering
from ssmh.features.pictures.decoding import thumbnail
from ssmh.features.words.encoders import EVERYDAY_WORDS
from ssmh.items import Text
from ssmh.library import Library, following, passes, text
from ssmh.library.status import read_status, sort_out
from ssmh.service.editing import items
from ssmh.service.searching.search import SearchOptions, search
from tests.features.pictures import scene
from tests.library.home import photo
from tests.library.screens import screenshot, written
from tests.library.test_trash import either  # noqa: F401
from tests.server import wait_until

pytest.importorskip("rapidocr")

LINES = ["Harbour invoice 48213", "Paid in 2019 <b>INV7731</b>"]


@pytest.fixture(scope="module")
def reader():
    return lettering.TextReader()


@pytest.fixture(autouse=True)
def looked_at(reader, monkeypatch):
    """The sizes of the pictures that were given to the networks, which load only once."""
    sizes = []

    class Noting:
        def lines(self, image):
            sizes.append(image.size)
            return reader.lines(image)

    monkeypatch.setattr(text, "TextReader", Noting)
    return sizes


@pytest.fixture
def bill(home):
    written(LINES).save(home / "scan.png")
    return home / "scan.png"


def finish(home):
    problems = []
    steps = passes.later_steps(home.catalog, problems)
    return [step for step in steps if step[0] != "Finding copies"], *sort_out(problems)


def matches(home, words):
    answer = search(home.catalog, "text", Text(words), SearchOptions(only_matches=True))
    return [hit["id"] for hit in answer["hits"]]


def test_words_and_numbers_find_their_picture_but_are_no_tags(bill, either, looked_at):  # noqa: F811
    either.sync()
    assert "ocr" not in items.read(either.catalog, "scan.png")
    assert finish(either)[1:] == ([], [])
    told = items.read(either.catalog, "scan.png")
    assert (told["ocr"], told["tags"], told["caption"]) == ("\n".join(LINES), [], None)
    for words in ("48213", "invoices", "HARBOUR invoice", "inv7731", "7731", "paid 2019"):
        assert matches(either, words) == ["scan.png"], words
    assert either.catalog.index.complete("", 9) == either.catalog.index.recent_tags(9) == []
    assert looked_at == [(400, 120)]
    assert finish(either) == ([], [], [])


@pytest.mark.parametrize("tag", ["invoice", "invoices", "old invoice"])
def test_a_persons_word_comes_first_in_any_form(home, bill, tag):
    home.sync()
    home.edit("c.jpg", tags=[tag])
    finish(home)
    hits = search(home.catalog, "text", Text("invoice"), SearchOptions(2))["hits"]
    assert [(hit["id"], int(hit["score"])) for hit in hits] == [("c.jpg", 2), ("scan.png", 1)]


def test_among_printed_words_the_same_spelling_comes_first(home, bill):
    written(["Harbour invoices"]).save(home / "more.png")
    home.sync()
    finish(home)
    assert matches(home, "invoice") == matches(home, "invoices")[::-1] == ["scan.png", "more.png"]


def test_text_stays_through_edits_and_moves_and_goes_with_its_picture(home, bill, looked_at):
    home.sync()
    home.edit("scan.png", tags=["tax"])
    finish(home)
    home.edit("scan.png", metadata={"paid": True})
    home.move("scan.png", "bills/old.png")
    home.sync()
    assert finish(home)[0] == []
    assert (matches(home, "48213"), home.tags("bills/old.png")) == (["bills/old.png"], {"tax"})
    written(["Garden centre"]).save(home / "bills/old.png")
    home.sync()
    finish(home)
    assert (matches(home, "48213"), matches(home, "garden")) == ([], ["bills/old.png"])
    assert len(looked_at) == 2


def test_a_picture_that_keeps_ending_the_process_is_given_up_and_told(home, bill, looked_at):
    written(["Garden centre"]).save(home / "z.png")
    home.sync()
    for tries in range(1, text.MAX_TRIES + 1):
        next(step for step in text.steps(home.catalog) if len(looked_at) == tries)
    _, [problem], _ = finish(home)
    assert problem.startswith("scan.png: Its text was not read. The process ended 3 times")
    assert matches(home, "garden") == ["z.png"]
    assert finish(home) == ([], [], [])


def test_a_picture_above_the_limit_is_told_once(home, bill):
    home.sync()
    home.catalog.settings = home.catalog.settings.model_copy(update={"max_pixels": 1000})
    _, [problem], _ = finish(home)
    assert "400 x 120 pixels" in problem
    assert finish(home) == ([], [], [])


def test_a_picture_whose_disk_is_away_is_read_when_that_is_back(home, bill):
    home.sync()
    away = shutil.move(home.folder, home.folder.with_name("away"))
    assert finish(home)[1] == []
    shutil.move(away, home.folder)
    finish(home)
    assert matches(home, "48213") == ["scan.png"]


def test_the_extra_is_named_and_serves_once_installed(home, bill, ssmh, monkeypatch, extracted):
    with monkeypatch.context() as without:
        without.setattr(text, "find_spec", lambda name: None)
        home.sync()
        _, problems, [note] = finish(home)
        assert not problems and "text: 4." in note and "ssmh[ocr]" in note
    extracted.clear()
    assert ssmh("sync", home.folder).status == 0
    assert (matches(home, "48213"), extracted) == (["scan.png"], [])


def test_the_follower_reads_a_new_photo_first_and_rests_only_when_done(home, bill, monkeypatch):
    may_end, stop = threading.Event(), threading.Event()

    def long(catalog):
        while not may_end.wait(0.01):
            yield 0, 1

    def tick():
        if stop.is_set():
            raise SystemExit
        return version()

    def follow():
        with suppress(SystemExit):
            follower.run()

    version = home.catalog.active_version
    monkeypatch.setattr(home.catalog, "active_version", tick)
    monkeypatch.setattr(passes, "PASSES", [("Waiting", long), *passes.PASSES])
    monkeypatch.setattr(following, "QUIET_SECONDS", 0.05)
    monkeypatch.setattr(following, "TICK_SECONDS", 0.1)
    settings = home.catalog.settings.model_copy(update={"library": home.folder})
    follower = following.Follower(home.catalog, Library(home.folder), None)
    follower.report.update()
    (thread := threading.Thread(target=follow)).start()
    try:
        wait_until(lambda: read_status(settings)["stage"] == "Waiting")
        photo(home / "new.jpg", 7)
        wait_until(lambda: "new.jpg" in home.ids() and read_status(settings)["stage"] == "Waiting")
        may_end.set()
        wait_until(lambda: not read_status(settings)["stage"])
        assert matches(home, "48213") == ["scan.png"]
        assert home.item("new.jpg").derived["ocr"] == ""
    finally:
        may_end.set()
        stop.set()
        thread.join()


def test_a_glance_tells_screens_from_scenes():
    assert all(lettering.may_hold_text(thumbnail(screenshot(seed)[0])) for seed in range(6))
    others = [*map(scene, range(20)), Image.new("RGB", (1, 1)), Image.new("RGB", (900, 2))]
    assert not any(lettering.may_hold_text(thumbnail(each)) for each in others)


def test_a_picture_that_the_features_take_for_a_sign_is_read_too(home, looked_at, monkeypatch):
    home.sync()
    model, features = home.catalog.model(), home.item("c.jpg").picture()[1].values
    others = [home.item(each).picture()[1].values for each in ("cats/a.jpg", "cats/b.jpg")]
    meant = dict(zip(("sign", "dog", "horse"), (features, *others), strict=True))
    everyday = normalize([meant.get(word, 0 * features) for word in EVERYDAY_WORDS])
    monkeypatch.setattr(home.catalog, "model", lambda: replace(model, everyday=everyday))
    finish(home)
    assert len(looked_at) == 1


def test_reading_is_bounded_whatever_the_shape(reader, monkeypatch):
    for size in ((1, 1), (60_000, 3), (3, 60_000)):
        assert list(reader.lines(Image.new("RGB", size))) == []
    monkeypatch.setattr(lettering, "MAX_LINES", 15)
    assert list(reader.lines(written(LINES))) == LINES[:1]
