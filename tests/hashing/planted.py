"""Data with a planted answer, and a plain MAP to judge by."""

import numpy as np


def planted(count=240, classes=4, seed=0, noise=0.7, width=16):
    """Dense pictures around a centre per class, and tags mostly from the class's own six."""
    rng = np.random.default_rng(seed)
    labels = rng.permutation(np.arange(count) % classes)
    image = rng.standard_normal((classes, width))[labels]
    image += noise * rng.standard_normal((count, width))
    own = np.arange(6 * classes) // 6 == labels[:, None]
    text = rng.random(own.shape) < np.where(own, 0.4, 0.03)
    text[np.arange(count), 6 * labels + rng.integers(6, size=count)] = True
    return {"image": image.astype(np.float32), "text": text.astype(np.float32)}, labels


def rows_of(views, rows):
    return {name: matrix[rows] for name, matrix in views.items()}


def signs(codes):
    return np.unpackbits(codes, axis=1) * np.float32(2) - 1


def mean_average_precision(queries, items, relevant):
    """By dot product, with ties in a fixed random order."""
    shuffle = np.random.default_rng(0).permutation(len(items))
    order = np.argsort(-(queries @ items[shuffle].T), axis=1, kind="stable")
    hits = np.take_along_axis(relevant[:, shuffle], order, axis=1)
    precision = hits.cumsum(axis=1) / np.arange(1, len(items) + 1)
    return float(((precision * hits).sum(axis=1) / np.maximum(hits.sum(axis=1), 1)).mean())


def cross_modal_map(model, views, labels, query="image", target="text"):
    """The lower of the MAPs by Hamming distance and by score."""
    relevant = labels[:, None] == labels if labels.ndim == 1 else labels @ labels.T > 0
    asked, asked_scores = model.represent({query: views[query]})
    found, found_scores = model.represent({target: views[target]})
    return min(
        mean_average_precision(signs(asked), signs(found), relevant),
        mean_average_precision(asked_scores, found_scores, relevant),
    )
