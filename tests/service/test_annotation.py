"""Where suggested tags end."""

import numpy as np

from ssmh.items import Item
from ssmh.service import Catalog
from ssmh.service.editing import indexing, updating
from ssmh.service.searching import annotation
from ssmh.service.searching.annotation import annotate, complete_tags
from tests.planted import make_items, settings_in, store_model
from tests.service.scenes import picture, scene

KNOWN, STRANGE = ["tree", "bird", "sky"] * 10, ["dog", "car", "boat", "snow"] * 10


def suggested(folder, things, **options):
    """The tags for a picture of each thing, in a collection that shows only the known ones."""
    items = [scene(f"{n}", [each], [each], n, labels=(each,)) for n, each in enumerate(KNOWN * 2)]
    settings = settings_in(folder)
    store_model(settings, items=items, **options)
    with Catalog(settings) as catalog:
        indexing.upsert(catalog, items)
        pictures = [picture([thing], 1000 + n) for n, thing in enumerate(things)]
        answers = [annotation.annotate(catalog, "image", each, 5) for each in pictures]
    return [[each["tag"] for each in answer["tags"]] for answer in answers]


def test_a_picture_of_something_new_is_not_offered_the_commonest_tags(tmp_path):
    found = suggested(tmp_path, KNOWN + STRANGE)
    assert found[: len(KNOWN)] == [[thing] for thing in KNOWN]
    assert np.mean([len(tags) for tags in found[len(KNOWN) :]]) < 0.5


def test_a_model_without_directions_for_words_stops_at_the_likely_tags_too(tmp_path):
    found = suggested(tmp_path, KNOWN, solver="paper")
    assert all(thing in tags for thing, tags in zip(KNOWN, found, strict=True))
    assert np.median([len(tags) for tags in found]) == 1


def test_a_learned_tag_is_gone_once_it_is_renamed(trained):
    with Catalog(trained) as catalog:
        indexing.upsert(catalog, stock := make_items(120))

        def offered():
            suggested = annotate(catalog, "image", stock[0].inputs["image"], 10)["tags"]
            completed = complete_tags(catalog, "", 99)["tags"]
            near = complete_tags(catalog, "sandd", 9)["near"]
            return [{t["tag"] for t in suggested}, {t["tag"] for t in completed}, set(near)]

        assert all("sand" in tags for tags in offered())
        count = len(updating.rename_tag(catalog, "sand", "dune")["changed"])
        assert not any("sand" in tags for tags in offered())
        assert complete_tags(catalog, "du", 9)["tags"] == [{"tag": "dune", "count": count}]


def test_tags_that_were_learned_elsewhere_are_still_completed(trained):
    with Catalog(trained) as catalog:
        bare = [Item(each.id, {"image": each.inputs["image"]}) for each in make_items(120)]
        indexing.upsert(catalog, bare)
        assert [each["tag"] for each in complete_tags(catalog, "san", 9)["tags"]] == ["sand"]
