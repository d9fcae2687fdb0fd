"""Comparing models in one trial, and whether a retrained one may replace the active one."""

import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ssmh.answers import Comparison
from ssmh.arrays import Mask
from ssmh.errors import SSMHError
from ssmh.items import Item
from ssmh.models import Model
from ssmh.models.screening import Screening, without_words
from ssmh.progress import Progress
from ssmh.service.catalog import Catalog
from ssmh.service.supervision.trials import plan_trial, take_trial

logger = logging.getLogger(__name__)

MAX_COMPARED = 6  # Each model may cost a training. This covers all that retraining keeps.
SWAPS, NOISE_DEVIATIONS = 200, 2.5
"""Noise is measured from this many random swaps. Of two equally good models, one falls so many
standard deviations behind about once in a hundred trials."""

Places = NDArray[np.intp]


class Verdict(NamedTuple):
    """Whether the new model may replace the active one, with a sentence that says why."""

    no_worse: bool
    reason: str


def compare(
    catalog: Catalog,
    new: Model,
    others: Sequence[str],
    stored: Sequence[Item],
    renewed: Sequence[Item],
    progress: Progress,
) -> Comparison:
    """Score the new model, the active one and the first few `others` on the same held-out photos.

    `renewed` are the `stored` items with the new model's features. A model that takes neither, or
    cannot be read, gets no score.
    """
    active = catalog.model()
    # What neither model could predict, such as a trip's name, would only add noise.
    albums = set.intersection(*((each.screening or Screening()).left_out for each in (active, new)))
    judged = [without_words(item, albums) for item in stored] if albums else stored
    if (trial := plan_trial(active, judged)) is None:
        return {"photos": 0, "chance": 0.0, "noise": 0.0, "scores": {}}
    versions = list(dict.fromkeys((new.version, active.version, *others)))[:MAX_COMPARED]
    offered = [(items, {f for item in items for f in item.forms()}) for items in (stored, renewed)]
    loaded, places = {active.version: active, new.version: new}, {}
    for done, version in enumerate(versions):
        progress("Comparing the models", done, len(versions))
        try:
            model = loaded.get(version) or catalog.models.load(version)
            items = next((items for items, forms in offered if not model.misfit(forms)), None)
            if items and (found := take_trial(model, trial, items, catalog.settings)) is not None:
                places[version] = found
        except SSMHError as error:
            logger.warning("Model %s cannot be compared. %s", version, error)
    pair = [places[version] for version in loaded if version in places]
    return {
        "photos": len(trial.held_out),
        "chance": round(chance(trial.relevant), 2),
        "noise": round(noise(pair[0], pair[1], trial.relevant), 2) if len(pair) == 2 else 0.0,
        "scores": {
            version: round(mean_average_precision(found, trial.relevant), 2)
            for version, found in places.items()
        },
    }


def judge(active: Model, new: Model, comparison: Comparison | None) -> Verdict:
    """Decide by the scores. A new model that has learnt from more has the benefit of the doubt.

    Not so where the collection began with the cosine, which only a higher score replaces.
    """
    has_learnt_more = not active.options.from_cosine and (
        new.trained_on["items"] >= active.trained_on["items"]
        or new.trained_on["labelled"] > active.trained_on["labelled"]
        or bool(new.spellings.keys() - active.spellings.keys())
    )
    if comparison is None or not {active.version, new.version} <= comparison["scores"].keys():
        lack = "Too few photos have tags or labels to compare the two models"
        if active.options.from_cosine:
            return Verdict(False, f"{lack}.")
        if has_learnt_more and (new.hasher.quality_ or not active.hasher.quality_):
            return Verdict(True, f"{lack}, but the new one has learnt from more.")
        return Verdict(False, f"{lack}, and the active model has learnt from more.")
    before, after = (comparison["scores"][model.version] for model in (active, new))
    scores = (
        f"It scores a MAP of {after:.2f} against {before:.2f}, "
        f"on {comparison['photos']} held-out photos."
    )
    if has_learnt_more and 0 < round(before - after, 2) <= comparison["noise"]:
        return Verdict(True, f"{scores} That difference may be luck, and it has learnt from more.")
    return Verdict(after > before if active.is_cosine else after >= before, scores)


def mean_average_precision(places: Places, relevant: Mask) -> float:
    """Both are (words, photos), and each word has a relevant photo. Ties go by column."""
    found = np.take_along_axis(relevant, np.argsort(places, axis=1, kind="stable"), axis=1)
    precisions = found.cumsum(axis=1) / np.arange(1, found.shape[1] + 1)
    return float(np.mean((precisions * found).sum(axis=1) / found.sum(axis=1)))


def chance(relevant: Mask) -> float:
    """Return the expected MAP of a random order."""
    wanted, photos = relevant.sum(axis=1), relevant.shape[1]
    harmonic = (1 / np.arange(1, photos + 1)).sum()
    return float(np.mean((wanted - 1 + (photos - wanted) * harmonic / photos) / (photos - 1)))


def noise(one: Places, other: Places, relevant: Mask) -> float:
    """Return the largest difference in MAP that luck explains.

    If the models were equally good, it would not matter which of them placed a photo. So each
    photo's places are swapped between them at random.
    """
    differences = [
        mean_average_precision(np.where(swapped, other, one), relevant)
        - mean_average_precision(np.where(swapped, one, other), relevant)
        for swapped in np.random.default_rng(0).random((SWAPS, relevant.shape[1])) < 0.5
    ]
    return NOISE_DEVIATIONS * float(np.std(differences))
