"""Nothing that a person did is lost, whether the folder is read by `index` or by `sync`."""

import shutil
import unicodedata

import pytest
from PIL import Image, ImageEnhance, ImageOps

from ssmh.features.pictures import media
from ssmh.features.pictures.featurizer import PictureFeaturizer
from ssmh.library.arrivals import Arrivals
from ssmh.service.editing import deleting, items, updating
from tests.library.home import backdate, photo

RETOUCHES = {
    "saved again": lambda image: image,
    "brighter": lambda image: ImageEnhance.Brightness(image).enhance(1.3),
    "grey": ImageOps.grayscale,
    "turned": lambda image: image.transpose(Image.Transpose.ROTATE_90),
    "smaller": lambda image: image.reduce(2),
    "cropped": lambda image: image.crop((8, 4, 90, 60)),
}


def retouch(path, how="brighter"):
    with Image.open(path) as image:
        changed = RETOUCHES[how](image.convert("RGB"))
    changed.save(path, quality=60)


def test_edits_stay_when_the_folder_is_read_again(home, read):
    home.edit("cats/a.jpg", labels=["Tom"], metadata={"stars": 5}, tags=["asleep"])
    home.edit("cats/b.jpg", labels=[])
    for name in ("cats/a.jpg", "cats/b.jpg"):
        (home / name).touch()
    for _ in range(2):
        read()
        assert home.item("cats/a.jpg").metadata == {"stars": 5}
        assert (home.labels("cats/a.jpg"), home.tags("cats/a.jpg")) == ({"Tom"}, {"asleep"})
        assert home.labels("cats/b.jpg") == set()
        assert home.carriers("asleep") == {"cats/a.jpg"}


def test_the_source_wins_only_in_the_field_that_it_changes(home, read):
    photo(home / "c.jpg", 2, taken="2018:06:01 12:00:00")
    (home / "c.txt").write_text("sun, sea, sand")
    read()
    home.edit("c.jpg", labels=["trip"], metadata={"taken": "1999-01-01", "stars": 5})
    updating.tag(home.catalog, ["c.jpg"], ["mine"], ["sun"])

    (home / "c.txt").write_text("sun, sea, boat")
    read()
    assert home.tags("c.jpg") == {"sea", "boat", "mine"}
    assert home.item("c.jpg").metadata == {"taken": "1999-01-01", "stars": 5}

    photo(home / "c.jpg", 2, taken="2020:02:02 10:00:00")
    read()
    assert home.item("c.jpg").metadata == {"taken": "2020-02-02T10:00:00", "stars": 5}
    assert home.labels("c.jpg") == {"trip"}


def test_a_manifest_overrules_an_edit_only_once_it_says_something_new(home, ssmh):
    def index(label, *flags):
        (home / "list.csv").write_text(f"id,image,labels,stars\none,c.jpg,{label},1\n")
        assert ssmh("index", home / "list.csv", *flags).status == 0
        return home.labels("one"), home.item("one").metadata

    index("cat")
    home.edit("one", labels=["dog"], metadata={"stars": 5})
    assert index("cat") == ({"dog"}, {"stars": 5})
    assert index("") == ({"dog"}, {"stars": 5})
    assert index("cow") == ({"cow"}, {"stars": 5})
    home.edit("one", labels=["dog"])
    assert index("", "--replace-labels") == (set(), {"stars": 5})
    assert index("cow") == ({"cow"}, {"stars": 5})


def test_an_edit_made_while_the_picture_is_being_read_stays(home, read, monkeypatch):
    retouch(home / "cats/a.jpg")
    extract = PictureFeaturizer._extract

    def interrupted(self, pictures):
        if pictures:
            home.edit("cats/a.jpg", labels=["Tom"])
        return extract(self, pictures)

    monkeypatch.setattr(PictureFeaturizer, "_extract", interrupted)
    read()
    assert home.labels("cats/a.jpg") == {"Tom"}


def test_an_edit_made_just_before_the_write_stays(home, read, monkeypatch):
    home.move("c.jpg", "d.jpg")
    store = type(home.catalog.index)
    rewrite, edits = store.rewrite, [lambda: home.edit("c.jpg", labels=["late"])]

    def interrupted(*arguments):
        while edits:
            edits.pop()()
        rewrite(*arguments)

    monkeypatch.setattr(store, "rewrite", interrupted)
    read()
    assert home.labels("d.jpg") == {"late"}


@pytest.mark.parametrize("new", ["cats/tom.jpg", "pets/old/a.jpg", "cats/A.JPG"])
def test_a_moved_file_takes_its_edits_and_is_not_read_again(home, read, new, extracted):
    home.edit("cats/a.jpg", labels=["Tom"], metadata={"stars": 5}, tags=["asleep"])
    shutil.rmtree(home.catalog.settings.cache_dir)
    home.move("cats/a.jpg", new)
    extracted.clear()
    read()
    assert home.ids() == {new, "cats/b.jpg", "c.jpg"}
    assert (home.labels(new), home.item(new).metadata["stars"]) == ({"Tom"}, 5)
    assert home.carriers("asleep") == {new}
    assert home.catalog.index.thumbnail(new)
    if read == home.sync:  # `index` reads every file that is not in the cache.
        assert extracted == []


def test_recomposed_accents_leave_one_item(home, read):
    composed, decomposed = (unicodedata.normalize(form, "café.jpg") for form in ("NFC", "NFD"))
    home.move("c.jpg", decomposed)
    read()
    [old] = home.ids() - {"cats/a.jpg", "cats/b.jpg"}
    home.edit(old, labels=["Paris"])
    home.move(decomposed, composed)
    read()
    assert home.ids() == {composed, "cats/a.jpg", "cats/b.jpg"}
    assert home.labels(composed) == {"Paris"}


def test_a_move_to_another_class_changes_a_label_that_nobody_edited(home, read):
    home.edit("cats/a.jpg", tags=["asleep"])
    home.move("cats/a.jpg", "dogs/a.jpg")
    read()
    assert (home.labels("dogs/a.jpg"), home.tags("dogs/a.jpg")) == ({"dogs"}, {"asleep"})


def test_files_that_swap_names_swap_edits(home, read):
    home.edit("cats/a.jpg", labels=["Tom"])
    home.edit("cats/b.jpg", labels=["Kitty"])
    for old, new in (("a", "x"), ("b", "a"), ("x", "b")):
        home.move(f"cats/{old}.jpg", f"cats/{new}.jpg")
    read()
    assert (home.labels("cats/a.jpg"), home.labels("cats/b.jpg")) == ({"Kitty"}, {"Tom"})


def test_equal_files_that_move_together_keep_their_own_edits(home, read):
    shutil.copy(home / "cats/a.jpg", home / "cats/twin.jpg")
    read()
    home.edit("cats/twin.jpg", tags=["twin"])
    home.move("cats", "pets")
    read()
    assert home.carriers("twin") == {"pets/twin.jpg"}
    assert (home.tags("pets/a.jpg"), home.tags("pets/twin.jpg")) == (set(), {"twin"})


def test_another_picture_under_a_labelled_name_inherits_nothing(home, read):
    home.edit("c.jpg", labels=["Tom"], metadata={"stars": 5}, tags=["asleep"])
    home.move("c.jpg", "../away.jpg")
    photo(home / "c.jpg", 77)
    read()
    assert (home.labels("c.jpg"), home.tags("c.jpg")) == (set(), set())
    assert "stars" not in home.item("c.jpg").metadata
    home.move("../away.jpg", "back.jpg")
    read()
    assert (home.labels("back.jpg"), home.labels("c.jpg")) == ({"Tom"}, set())


@pytest.mark.parametrize("how", RETOUCHES)
def test_a_retouched_copy_inherits_the_label(home, read, how):
    home.edit("c.jpg", labels=["Tom"])
    before = home.catalog.index.thumbnail("c.jpg")
    retouch(home / "c.jpg", how)
    read()
    assert home.labels("c.jpg") == {"Tom"}
    assert home.catalog.index.thumbnail("c.jpg") != before


def test_the_first_sync_keeps_the_edits_of_items_that_name_no_file(home):
    """As every item of an earlier release is."""
    home.index()
    home.edit("cats/a.jpg", labels=["Tom"], metadata={"stars": 5}, tags=["asleep"])
    old = list(home.catalog.index.scan(thumbnails=True))
    for item in old:
        item.original = item.unedited = None
    home.catalog.store(old, home.catalog.model())
    for _ in range(2):
        home.sync()
        assert (home.labels("cats/a.jpg"), home.tags("cats/a.jpg")) == ({"Tom"}, {"asleep"})
        assert home.item("cats/a.jpg").metadata["stars"] == 5
        (home / "cats/a.jpg").touch()


def test_a_deleted_item_stays_out_until_its_file_changes(home, read):
    deleting.delete(home.catalog, "c.jpg")
    (home / "c.jpg").touch()
    home.sync()
    home.move("c.jpg", "d.jpg")
    home.sync(prune=True)
    assert home.sync().plan.deleted == ["d.jpg"]
    assert home.ids() == {"cats/a.jpg", "cats/b.jpg"}
    retouch(home / "d.jpg")
    home.sync()
    assert "d.jpg" in home.ids()


def test_a_date_given_just_before_the_last_write_outranks_the_files_time(home, monkeypatch):
    home.sync()
    backdate(home / "c.jpg")
    store = Arrivals.store

    def interrupted(*arguments):
        home.edit("c.jpg", metadata={"taken": "1999-12-31"})
        store(*arguments)

    monkeypatch.setattr(Arrivals, "store", interrupted)
    assert home.sync().plan.changed == ["c.jpg"]
    assert home.item("c.jpg").metadata == {"taken": "1999-12-31"}


def test_reading_a_folder_again_hashes_each_file_once(home, read, monkeypatch):
    photo(home / "new.jpg", 8)
    hashed, sha256 = [], media.sha256
    monkeypatch.setattr(media, "sha256", lambda path: hashed.append(path.name) or sha256(path))
    for name in ("cats/a.jpg", "cats/b.jpg", "c.jpg"):
        (home / name).touch()
    read()
    assert sorted(hashed) == ["a.jpg", "b.jpg", "c.jpg", "new.jpg"]


def test_a_lookalike_takes_no_edits_from_a_picture_that_is_still_in_its_folder(home, ssmh):
    other = shutil.copy(home / "c.jpg", home / "../other.jpg")
    retouch(other)
    (home / "../list.csv").write_text("id,image,labels\nc.jpg,other.jpg,mine\n")
    assert ssmh("index", home / "../list.csv").status == 0
    assert home.sync().failed["c.jpg"].code == "id_clash"
    other.unlink()
    assert not home.sync().failed
    assert home.labels("c.jpg") == {"mine"}


def test_an_edit_answers_as_reading_the_item_does(home):
    home.sync()
    assert items.patch(home.catalog, "c.jpg", labels=["Tom"]) == items.read(home.catalog, "c.jpg")
    assert home.catalog.index.thumbnail("c.jpg")
