"""Pictures that show any few of some things, each as a direction among the features."""

import numpy as np
import pytest

from ssmh.items import Item, Tags, Vector

THINGS = ["sky", "water", "dog", "tree", "boat", "snow", "car", "bird"]
UNNAMED = "kite"  # Pictures show it, but training never has the word.
DIRECTIONS = dict(zip([*THINGS, UNNAMED], np.eye(24), strict=False))


def picture(things, seed=0):
    noise = 0.15 * np.random.default_rng(seed).normal(size=24)
    return Vector(np.float32(sum((DIRECTIONS[thing] for thing in things), noise)))


def scene(item_id, shows, tags=(), seed=0, **fields):
    text = {"text": Tags(dict.fromkeys(tags, 1.0))} if tags else {}
    return Item(item_id, {"image": picture(shows, seed), **text}, **fields)


def scenes(count, *, start=0, tagged=True):
    """Items whose metadata says what they show. Tagged ones have a tag for each named thing."""
    items = []
    for n in range(start, start + count):
        rng = np.random.default_rng(n)
        shows = rng.choice([*THINGS, UNNAMED], rng.integers(1, 4), replace=False).tolist()
        tags = [thing for thing in shows if tagged and thing != UNNAMED]
        items.append(scene(f"scene-{n}", shows, tags, n, metadata={"shows": shows}))
    return items


def shows(hit, *things):
    return set(things) <= set(hit["metadata"].get("shows", ()))


TAGGED, BARE = scenes(300), scenes(200, start=300, tagged=False)
MANY = scenes(2200, start=1000) + scenes(600, start=5000, tagged=False)
MILVUS = pytest.param("milvus", marks=pytest.mark.slow)
