"""Word search beside its plain baselines, by the benchmark's measures on part of each data set."""

import pytest

from benchmarks.quality.data import DINO
from benchmarks.words import captions, photos, tags

pytestmark = pytest.mark.slow

ALLOWED = {
    "bare photos by one tag, MAP": 0.02,
    "bare photos by two tags, MAP": 0.04,
    "a tag's matches, F1": 0.02,
    "up to five suggested tags, F1": 0.02,
    "ten look-alikes hold the nearest picture": 0.05,
    "a new tag on 3 photos, MAP": 0.02,
    "a new tag on 10 photos, MAP": 0.02,
    "its matches on 3 photos, F1": 0.02,
}
"""How far behind its baseline a measure may be. Any other must reach it."""


def behind(rows):
    """The measures that fall short, or that are not a number."""
    return [row for row in rows if not row[1] >= row[2] - ALLOWED.get(row[0], 0)]


def test_tags_find_bare_photos_as_the_baselines_do(real_data):
    taught, bare = photos.corel(DINO, validation=True)
    taught, bare = taught.take(range(800)), bare.take(range(250))
    rows = [*tags.by_tags(taught, bare, 0.1), *tags.new_words(taught, bare, 0.1)]
    assert len(rows) == 14
    assert not behind(rows)


def test_a_caption_finds_its_photo_as_bm25_does(real_data):
    taught, _ = photos.flickr(validation=True)
    rows = list(captions.captioned_photos(taught.take(range(600))))
    assert len(rows) == 2
    assert not behind(rows)
