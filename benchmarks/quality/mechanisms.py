"""What each mechanism of the closed-form solver adds, on items held out of the training parts.

A mechanism that gains under .003 is removed, with three exceptions. Cross-validation keeps the
confidences from being too high. Stored models need the kernel's narrow Gaussian, and the plain
scores that are mixed into the class part.

These do not pay. Repeated self-training loses up to .04, as errors feed on themselves. Forcing the
estimates to the labelled class frequencies loses .01, and so does calibrating by squared error.
Scaling every embedding to length 1 loses up to .08. A joint kernel, graph-smoothed features,
Hadamard codes, repeated smoothing by neighbours and tuning the bits with Adam gain nothing.
"""

from contextlib import ExitStack
from functools import cache
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

from benchmarks.markdown import figure, table
from benchmarks.quality.data import CUB, DINO, GIST, WIKI, load, mirflickr
from benchmarks.quality.trials import BITS, Trials
from ssmh import SSMH
from ssmh.evaluation import Part, accuracy, run_protocols
from ssmh.evaluation.summary import percent
from ssmh.hashing.arrays import dense
from ssmh.hashing.closed_form import bits

TRAINING_ITEMS, VALIDATION_ITEMS = 2200, 500
MULTI, MIRFLICKR, FEW = "Corel5k, tags as labels", "MIRFlickr", "400 of Corel5k"
BY_CODE, BY_SCORE, BY_TAG = "class by code", "class by score", "tag by score"
TAGGED = "tagged items by score"


class Mechanism(NamedTuple):
    """The data and measure that it helps most, and the name and value that switch it off."""

    data: str
    share: float
    measure: str
    name: str
    off: Any


MECHANISMS = {
    "k-means anchors": Mechanism(DINO, 0.1, BY_TAG, "kernels.KMEANS_ROUNDS", 0),
    "the narrow Gaussian": Mechanism(WIKI, 1, BY_SCORE, "kernels.NARROW_SHARE", 0.0),
    "a wider kernel for few items": Mechanism(FEW, 1, BY_TAG, "modality.MAX_WIDENING", 1),
    "whitening": Mechanism(CUB, 1, BY_SCORE, "kernels.WHITENINGS", ()),
    "a kernel on tags": Mechanism(GIST, 1, BY_SCORE, "modality.MAX_TAGS_WITH_KERNEL", 0),
    "choosing λ": Mechanism(MIRFLICKR, 1, BY_SCORE, "ridge.MIN_VALIDATION_ROWS", np.inf),
    "shared directions": Mechanism(GIST, 0.1, BY_SCORE, "estimates.shared_source", lambda *_: []),
    "balancing classes": Mechanism(DINO, 0.1, BY_SCORE, "estimates.class_balance", np.ones_like),
    "smoothing by neighbours": Mechanism(DINO, 0.1, BY_SCORE, "estimates.NEIGHBOURS", 0),
    "fitted offsets": Mechanism(GIST, 0.1, BY_SCORE, "fusion.OFFSET_DEVIATIONS", (1e-3, 1e-3)),
    "gains for rare labels": Mechanism(MULTI, 0.1, BY_SCORE, "fusion.label_gains", np.ones_like),
    "smoothing rare tags": Mechanism(
        DINO, 0.1, TAGGED, "branches._smooth_rare_tags", lambda vectors, _: vectors
    ),
    "favouring an item's own tags": Mechanism(DINO, 0.1, TAGGED, "branches.OWN_TAG_WEIGHT", 1.0),
    "ITQ": Mechanism(DINO, 0.1, BY_CODE, "bits.ROTATION_ROUNDS", 0),
    "tuning the bits": Mechanism(GIST, 1, BY_CODE, "bits.MIN_TUNING_LABELS", np.inf),
    "a slope for each modality": Mechanism(WIKI, 0.1, BY_CODE, "bits.SLOPE_RATE", 0.0),
    "sharpening several labels": Mechanism(MIRFLICKR, 0.1, BY_CODE, "bits.LABEL_POWER", 1),
}


def mechanisms(trials: Trials) -> str:
    """The table of each mechanism's gain in MAP, as a mean over the seeds."""

    @cache
    def start(data: str, share: float, without: str | None) -> list[Any]:
        return [trials.pool.submit(measure, data, share, without, s) for s in range(trials.seeds)]

    runs = {
        title: [start(each.data, each.share, without) for without in (None, title)]
        for title, each in MECHANISMS.items()
    }
    rows = []
    for title, each in MECHANISMS.items():
        whole, less = (np.mean([f.result()[each.measure] for f in run]) for run in runs[title])
        setting = f"{each.data}, {percent(each.share)}"
        rows.append([title, setting, each.measure, figure(float(whole - less), "+")])
    return table(["mechanism", "data, labels", "search", "gain"], rows)


def measure(data: str, share: float, without: str | None, seed: int) -> dict[str, float]:
    """Each measure's MAP, with one of the MECHANISMS switched off or none."""
    items = _items(data)
    order = np.random.default_rng(seed).permutation(len(items))
    first, rest = np.split(order, [120 if data == CUB else VALIDATION_ITEMS])
    held, train = items.take(first), items.take(rest[: 400 if data == FEW else TRAINING_ITEMS])
    known = train.reveal(share, seed)

    def fit_projection(*given: Any, paired: bool) -> Any:
        # The bits start from the same random numbers, whatever the earlier stages have drawn.
        return bits.fit_projection(*given[:-1], np.random.default_rng(seed), paired=paired)

    with ExitStack() as changes:
        changes.enter_context(patch(f"{bits.__package__}.solver.fit_projection", fit_projection))
        if without:
            *_, name, off = MECHANISMS[without]
            changes.enter_context(patch(f"{bits.__package__}.{name}", off))
        model = SSMH(BITS, random_state=seed).fit(train.views, *known)
        cells = dict(run_protocols(model, held, train, *known, protocols=("paired", "unseen")))
        maps = {
            name: float(np.mean([found.map for at, found in cells.items() if at.ranking == by]))
            for name, by in ((BY_CODE, "hamming"), (BY_SCORE, "score"))
        }
        if model.tag_modalities_:
            maps[BY_TAG] = _tag_map(model, model.embed({"image": held.views["image"]}), held)
            maps[TAGGED] = _tag_map(model, model.embed(train.views, *known), train)
    return maps


def _tag_map(model: SSMH, embeddings: Any, items: Part) -> float:
    tags = items.views["text"]
    asked = np.eye(tags.shape[1], dtype=np.float32)[tags.any(axis=0)]
    return accuracy(model.embed({"text": asked}), embeddings, asked, tags).map


@cache
def _items(data: str) -> Part:
    if data == MIRFLICKR:
        return mirflickr(width=128, noise=12, step=4)
    items = load({MULTI: GIST, FEW: DINO}.get(data, data)).train
    views = {name: dense(view) for name, view in items.views.items()}
    if data != MULTI:
        return Part(views, items.labels)
    # Every second one of the 40 commonest tags becomes a label.
    chosen = np.argsort(-views["text"].sum(axis=0))[:40:2]
    labels, views["text"] = views["text"][:, chosen], np.delete(views["text"], chosen, axis=1)
    return Part(views, labels.astype(np.uint8)).take(np.flatnonzero(labels.any(axis=1)))
