"""A small collection of real pictures with awkward tags: each class has its own colour."""

import numpy as np
from PIL import Image

from ssmh.items import Item, Picture, Tags
from tests.features.pictures import saved
from tests.planted import settings_in, store_model

COLOURS = {"red": (210, 40, 40), "green": (40, 170, 60), "blue": (50, 70, 220)}
TAGS = {
    "red": ["Straße", "café", "New York", "007"],
    "green": ["猫", "東京", "🌲", "NA"],
    "blue": ["sun", "sky", "sea", "null"],
}


def picture(name, seed=0, size=(48, 32)):
    patches = np.random.default_rng(seed).integers(-30, 31, (4, 6, 3)) + COLOURS[name]
    return Image.fromarray(patches.astype(np.uint8)).resize(size, Image.Resampling.BICUBIC)


def gallery_items():
    """36 items named like "red-3". Every second has its label."""
    items = []
    for n, name in enumerate(list(COLOURS) * 12):
        tags = [TAGS[name][(n // 3 + step) % 4] for step in (0, 1)]
        inputs = {"image": Picture(saved(picture(name, n))), "text": Tags(dict.fromkeys(tags, 1.0))}
        items.append(Item(f"{name}-{n}", inputs, (name,) if n % 2 else (), {"n": n}))
    return items


def gallery_settings(folder, **changes):
    """Settings whose store has a model that was trained on the gallery."""
    settings = settings_in(folder, **changes)
    store_model(settings, items=gallery_items())
    return settings
