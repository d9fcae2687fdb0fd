"""Tags on Corel5k: the training photos are indexed with their keywords, and the others bare."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from benchmarks.words.baselines import unit
from benchmarks.words.photos import Photos, index, service
from ssmh import Client
from ssmh.arrays import Floats, Mask
from ssmh.evaluation.words.baselines import kernel_ridge, product_of

Row = tuple[str, float, float, str]
"""A measure, ssmh's figure, the baseline's figure, and the baseline's name."""

LEADING = 20
KEYWORDS, RIDGE = "a keyword search", "kernel ridge"
BEST_RIDGE = "kernel ridge at its best threshold"


def by_tags(taught: Photos, bare: Photos, labelled: float) -> Iterator[Row]:
    names = sorted({tag for own in taught.tags for tag in own})
    carried, truth = tag_matrix(taught, names), tag_matrix(bare, names)
    predicted = kernel_ridge(taught.features, carried.astype(np.float32), bare.features)
    with service(taught.items(labelled)) as client:
        index(client, taught.items(labelled) + bare.bare())
        yield from _leading(client, taught, names, carried)
        singles = [(tag,) for tag in np.flatnonzero(truth.any(axis=0))]
        for measure, queries in (("one tag", singles), ("two tags", _pairs(truth, 3))):
            relevant = np.array([truth[:, query].all(axis=1) for query in queries])
            found = [ranking(client, [names[tag] for tag in query], bare) for query in queries]
            scores = np.array([product_of(predicted[:, query]) for query in queries])
            maps = (
                mean_average_precision(orders, relevant) for orders in (found, np.argsort(-scores))
            )
            yield f"bare photos by {measure}, MAP", *maps, RIDGE
        common = np.flatnonzero(truth.sum(axis=0) >= 3)
        marked = np.array([matches(client, names[tag], bare) for tag in common])
        yield "a tag's matches, F1", *_f1s(marked, predicted.T[common], truth.T[common]), BEST_RIDGE
        suggested = [client.annotate(values, k=5)["tags"] for values in bare.features]
        own = np.array([np.isin(names, [each["tag"] for each in tags]) for tags in suggested])
        best = predicted >= np.sort(predicted)[:, [-5]]
        yield "up to five suggested tags, F1", _f1(own, truth), _f1(best, truth), RIDGE
        yield "of those, the right ones", truth[own].mean(), truth[best].mean(), RIDGE
        yield from _look_alikes(client, taught, bare)


def new_words(taught: Photos, bare: Photos, labelled: float) -> Iterator[Row]:
    """Every third tag of those on ten training photos and three others is kept from training."""
    names = sorted({tag for own in taught.tags for tag in own})
    carried, truth = tag_matrix(taught, names), tag_matrix(bare, names)
    hidden = np.flatnonzero((carried.sum(axis=0) >= 10) & (truth.sum(axis=0) >= 3))[::3]
    items = taught.without_tags({names[tag] for tag in hidden}).items(labelled)
    rng = np.random.default_rng(0)
    examples = [rng.permutation(np.flatnonzero(carried[:, tag])) for tag in hidden]
    with service(items) as client:
        index(client, items + bare.bare())
        for count in (3, 10):
            found, marked, cosines = [], [], []
            for tag, rows in zip(hidden, examples, strict=True):
                client.tag([taught.ids[row] for row in rows[:count]], add=[names[tag]])
                found.append(ranking(client, [names[tag]], bare))
                mean = unit(taught.features[rows[:count]]).mean(axis=0)
                marked.append(matches(client, names[tag], bare))
                cosines.append(unit(bare.features) @ mean / np.linalg.norm(mean))
            relevant, nearest = truth[:, hidden].T, np.argsort(-np.array(cosines))
            maps = (mean_average_precision(orders, relevant) for orders in (found, nearest))
            yield f"a new tag on {count} photos, MAP", *maps, "cosine to their mean"
            scores = _f1s(np.array(marked), np.array(cosines), relevant)
            yield f"its matches on {count} photos, F1", *scores, "that cosine at its best threshold"


def _leading(client: Client, taught: Photos, names: list[str], carried: Mask) -> Iterator[Row]:
    pairs = _pairs(carried, 10)
    kinds = {
        "one tag": [{tag: 1} for tag in range(len(names))],
        "two tags": [{a: 1, b: 1} for a, b in pairs],
        "one tag and not another": [{a: 1, b: -1} for a, b in pairs],
    }
    for kind, queries in kinds.items():
        shares = []
        for query in queries:
            right = np.all([carried[:, tag] == (sign > 0) for tag, sign in query.items()], axis=0)
            if count := min(int(right.sum()), LEADING):
                asked = {"tags": {names[tag]: sign for tag, sign in query.items()}}
                wanted = set(np.array(taught.ids)[right])
                shares += [
                    np.mean([h["id"] in wanted for h in client.search(asked, k=count)["hits"]])
                ]
        yield f"leading hits that carry {kind}", float(np.mean(shares)), 1.0, KEYWORDS


def _look_alikes(client: Client, taught: Photos, bare: Photos) -> Iterator[Row]:
    ids, classes = np.array(taught.ids + bare.ids), np.array(taught.classes + bare.classes)
    cosines = unit(bare.features) @ unit(np.vstack([taught.features, bare.features])).T
    np.fill_diagonal(cosines[:, len(taught.ids) :], -1)
    nearest, rows = np.argsort(-cosines)[:, :10], {name: row for row, name in enumerate(ids)}
    pages = (client.similar(name, target="image")["hits"] for name in bare.ids)
    found = np.array([[rows[hit["id"]] for hit in hits] for hits in pages])
    kept = (found == nearest[:, :1]).any(axis=1).mean()
    yield "ten look-alikes hold the nearest picture", kept, 1.0, "cosine"
    shares = (
        (classes[each] == np.array(bare.classes)[:, None]).mean() for each in (found, nearest)
    )
    yield "ten look-alikes, share of the same class", *shares, "cosine"


def ranking(client: Client, query: Any, bare: Photos) -> list[int]:
    """The bare photos, as they come in the ranking of the whole collection."""
    rows = {name: row for row, name in enumerate(bare.ids)}
    return [rows[hit["id"]] for hit in client.search(query, k=10_000)["hits"] if hit["id"] in rows]


def matches(client: Client, tag: str, bare: Photos) -> Mask:
    """Which of the bare photos are called matches."""
    hits = client.search([tag], k=10_000, only_matches=True, carried="skip")["hits"]
    return np.isin(bare.ids, [hit["id"] for hit in hits])


def match_f1(marked: Mask, relevant: Mask) -> float:
    """The mean F1 of the words, each a row."""
    right = (marked & relevant).sum(axis=1)
    return float((2 * right / (marked.sum(axis=1) + relevant.sum(axis=1))).mean())


def at_best_threshold(scores: Floats, relevant: Mask) -> float:
    """The one threshold for all words that, with hindsight, gives the best `match_f1`."""
    cuts = np.quantile(scores, 1 - np.geomspace(0.002, 0.3, 60))
    return float(max(cuts, key=lambda cut: match_f1(scores >= cut, relevant)))


def _f1s(marked: Mask, scores: Floats, relevant: Mask) -> tuple[float, float]:
    baseline = scores >= at_best_threshold(scores, relevant)
    return match_f1(marked, relevant), match_f1(baseline, relevant)


def tag_matrix(photos: Photos, names: list[str]) -> Mask:
    return np.array([np.isin(names, own) for own in photos.tags])


def _pairs(carried: Mask, least: int) -> list[tuple[int, int]]:
    together = carried.T.astype(int) @ carried
    return [pair for pair in combinations(range(len(together)), 2) if together[pair] >= least]


def mean_average_precision(orders: Iterable[Sequence[int]], relevant: Mask) -> float:
    hits = np.take_along_axis(relevant, np.array(orders), axis=1)
    precisions = hits.cumsum(axis=1) / np.arange(1, hits.shape[1] + 1)
    return float(((precisions * hits).sum(axis=1) / hits.sum(axis=1)).mean())


def _f1(given: Mask, truth: Mask) -> float:
    """Of the mean precision and the mean recall over the tags that some photo has."""
    given, truth = given[:, truth.any(axis=0)], truth[:, truth.any(axis=0)]
    right = (given & truth).sum(axis=0)
    precision = (right / np.maximum(given.sum(axis=0), 1)).mean()
    recall = (right / truth.sum(axis=0)).mean()
    return float(2 * precision * recall / (precision + recall))
