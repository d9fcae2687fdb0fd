"""Where suggested tags end."""

import numpy as np

from ssmh.service import Catalog, annotation, indexing
from tests.planted import settings_in, store_model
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
