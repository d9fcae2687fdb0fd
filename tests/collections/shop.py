"""Vectors whose classes differ along a few directions, which their cosine does not single out."""

import numpy as np

WIDTH, CLASSES = 24, ["bag", "hat", "lamp", "shoe"]
OWN = {"dimensions": {"image": WIDTH, "text": WIDTH}, "same_space": True}


def vectors(count, seed=0):
    """Each item's class, its picture, and a text that is a noisy copy of the picture."""
    rng = np.random.default_rng(seed)
    classes, images = np.arange(count) % 4, rng.normal(size=(count, WIDTH))
    images[:, :4] = 0.3 * images[:, :4] + 1.5 * np.eye(4)[classes]
    return classes, np.float32(images), np.float32(images + 0.5 * rng.normal(size=images.shape))


def products(count, *, labelled=False, texts=True):
    return [
        {"id": f"p{n}", "image": image, "text": text if texts else None, "metadata": {"n": n}}
        | {"labels": [CLASSES[kind]] * labelled}
        for n, (kind, image, text) in enumerate(zip(*vectors(count), strict=True))
    ]


def by_cosine(query, rows, k):
    cosines = rows @ query / np.linalg.norm(rows, axis=1) / np.linalg.norm(query)
    best = np.argsort(-cosines)[:k]
    return [f"p{n}" for n in best], cosines[best]
