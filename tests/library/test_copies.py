"""Copies are grouped, the best first, and a search gives one hit for a group."""

import numpy as np
import pytest
from PIL import Image, ImageDraw, ImageEnhance, ImageOps

from ssmh.errors import Conflict
from ssmh.features.pictures.decoding import thumbnail
from ssmh.items import Item, Picture, Tags
from ssmh.library import copies
from ssmh.service import Catalog
from ssmh.service.editing import deleting, trash
from ssmh.service.searching.search import SearchOptions, search, similar
from tests.features.pictures import saved

GROUP = ["dog/big.jpg", "dog/crop.jpg", "dog/bright.jpg", "dog/rough.jpg", "small.jpg"]


def shot(seed, size=(480, 320)):
    """Has detail at several scales, as a photo does."""
    chance = np.random.default_rng(seed)
    layers = (chance.integers(0, 256, (2 * n, 3 * n, 3), dtype=np.uint8) for n in (2, 6, 16))
    sized = [Image.fromarray(layer).resize(size, Image.Resampling.BICUBIC) for layer in layers]
    return Image.fromarray(np.average(sized, axis=0, weights=(3, 2, 1)).astype(np.uint8))


def screenshot(*amounts):
    image = Image.new("RGB", (600, 800), "white")
    draw = ImageDraw.Draw(image)
    draw.rectangle((0, 0, 600, 120), fill="navy")
    for line, amount in enumerate(amounts):
        draw.text((60, 200 + 70 * line), f"Total {amount}", fill="black", font_size=30)
    return image


def groups(home):
    return copies.duplicates(home.catalog)["groups"]


def hits(home, **options):
    return search(home.catalog, "text", Tags({"dog": 1.0}), SearchOptions(**options))["hits"]


@pytest.fixture
def album(home):
    """The three photos of `home`, and five copies of another."""
    (home / "dog").mkdir()
    big = shot(1)
    big.save(home / GROUP[0], quality=60)
    big.crop((40, 8, 470, 300)).save(home / GROUP[1], quality=98)
    ImageEnhance.Brightness(big.reduce(2)).enhance(1.3).save(home / GROUP[2], quality=95)
    big.reduce(2).save(home / GROUP[3], quality=40)
    big.reduce(4).save(home / GROUP[4], quality=95)
    home.sync()
    return home


def test_copies_are_ordered_by_pixels_and_then_by_bytes_without_their_files(album):
    assert (album / GROUP[0]).stat().st_size < (album / GROUP[1]).stat().st_size
    album.folder.rename(album.folder.with_name("unplugged"))
    assert groups(album) == [GROUP]


def test_thumbnails_of_earlier_releases_are_ordered_by_their_files(album):
    items = list(album.catalog.index.scan(thumbnails=True))
    for item in items:
        item.inputs["image"].thumbnail = thumbnail(Image.open(album / item.id))
    album.catalog.store(items, album.catalog.model())
    assert groups(album) == [GROUP]


def test_look_alikes_are_no_copies(home):
    scene, moved = shot(1), shot(1)
    moved.paste(scene.crop((200, 120, 280, 220)), (230, 120))
    pictures = [scene, moved, ImageOps.grayscale(scene), ImageOps.mirror(scene)]
    pictures += [Image.new("RGB", (300 + n, 200), "white") for n in range(2)]
    pictures += [screenshot(1250, 731, amount) for amount in (48210, 93675)]
    for number, picture in enumerate(pictures):
        picture.save(home / f"{number}.png")
    pictures[-1].reduce(2).save(home / "sent.jpg", quality=80)
    home.sync()
    assert groups(home) == [["7.png", "sent.jpg"]]


@pytest.mark.parametrize("order", [("whole", "crop"), ("crop", "whole")])
def test_a_crop_is_found_whichever_comes_first(home, order):
    pictures = {"whole": shot(2), "crop": shot(2).crop((48, 32, 432, 288))}
    for name in order:
        assert groups(home) == []
        pictures[name].save(home / f"{name}.jpg")
        home.sync()
    assert groups(home) == [["whole.jpg", "crop.jpg"]]


def test_a_pass_goes_on_after_a_restart_and_repeats_nothing(album, settings, monkeypatch):
    monkeypatch.setattr(copies, "STEP", 2)
    progress = []
    while True:
        with Catalog(settings) as catalog:
            if not (step := next(copies.steps(catalog), None)):
                break
            progress.append(step)
            if not catalog.index.copy_store.backlog()[0]:  # The rest is done in one go.
                progress += copies.steps(catalog)
    assert all(done <= total for done, total in progress)
    assert album.catalog.index.copy_store.groups() == [GROUP]
    album.edit(GROUP[0], tags=["rex"])
    monkeypatch.setattr(copies.pictures, "opened", lambda *_, **__: pytest.fail("read again"))
    assert groups(album) == [GROUP]
    assert list(copies.steps(album.catalog)) == []


def test_many_copies_make_one_group_when_only_some_cells_are_searched(home, monkeypatch):
    monkeypatch.setattr(copies, "FEW_SKETCHES", 10)
    for n in range(24):
        shot(n + 10, (96, 64)).save(home / f"other{n}.jpg")
        shot(3, (192, 128)).reduce(1 + n % 2).save(home / f"{n % 2}-{n:02}.jpg")
    home.sync()
    assert groups(home) == [sorted(name for name in home.ids() if "-" in name)]


def test_groups_follow_the_trash_and_replaced_pictures_before_the_next_pass(album):
    assert groups(album) == [GROUP]
    known = album.catalog.index.copy_store.groups
    deleting.delete_many(album.catalog, GROUP[:1], None, trash=True)
    assert known() == [GROUP[1:]]
    shot(7).save(album / GROUP[1])
    album.sync()
    album.edit(GROUP[2], metadata={"kind": "video"})
    assert known() == groups(album) == [GROUP[3:]]
    trash.restore(album.catalog, GROUP[:1])
    deleting.delete(album.catalog, GROUP[3])
    assert known() == []
    assert groups(album) == [[GROUP[0], GROUP[4]]]


def test_a_search_folds_what_was_grouped_and_its_pages_agree(album):
    for item_id in GROUP[:4]:
        album.edit(item_id, tags=["dog"])
    every, revision = hits(album, k=20), album.catalog.index.revision()
    assert len(every) == 8
    groups(album)
    assert album.catalog.index.revision() != revision
    folded = hits(album, k=20)
    others = [hit for hit in every if hit["id"] not in GROUP]
    assert folded == [{**every[0], "copies": 4}, *others]
    assert [hit for n in range(5) for hit in hits(album, k=1, offset=n)] == folded
    assert hits(album, k=20, copies=True) == every
    assert [hit["id"] for hit in hits(album, filter={"$ids": GROUP[4:]})] == GROUP[4:]
    [first, *rest] = similar(album.catalog, GROUP[0], SearchOptions(target="image"))["hits"]
    assert (first["id"] in GROUP, first["copies"], len(rest)) == (True, 3, 3)


def test_uploads_are_ordered_though_no_file_is_kept(home):
    model = home.catalog.model()
    sent = {"a": saved(shot(4).resize((360, 240))), "b": saved(shot(4), "JPEG")}
    vectors = model.featurizers["image"].prepare([Picture(each) for each in sent.values()])
    items = [Item(name, {"image": vector}) for name, vector in zip(sent, vectors, strict=True)]
    home.catalog.store(items, model)
    assert groups(home) == [["b", "a"]]


def test_milvus_is_refused(settings, tmp_path):
    pytest.importorskip("milvus_lite")
    with Catalog(settings.model_copy(update={"milvus_uri": str(tmp_path / "m.db")})) as catalog:
        assert list(copies.steps(catalog)) == []
        with pytest.raises(Conflict, match="only in the local index"):
            copies.duplicates(catalog)
