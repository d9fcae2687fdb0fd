"""A first model for a folder, from so few pictures that searching can soon begin."""

import time
import zlib
from typing import NamedTuple

from ssmh.datasets import Dataset
from ssmh.errors import InvalidInput, SSMHError
from ssmh.features import FeatureOptions, Featurizer, choose_featurizer
from ssmh.features.pictures.media import kind_of
from ssmh.items import IMAGE, VIDEO, Item, Picture
from ssmh.library.listing import Library, list_folder, read_file
from ssmh.models import Model, TrainOptions, train
from ssmh.progress import Progress
from ssmh.settings import Settings

BEST_FIRST = ("siglip2", "siglip", "clip", "dinov2", "colour-gist")
MIN_PICTURES, MAX_PICTURES, READING_SECONDS = 16, 2000, 10
"""The first model learns from as many pictures as can be read in that time, within those counts.
The time is what a person waits before the first search, and retraining follows later."""
_AT_ONCE = 8  # Pictures that are read between two looks at the clock.


class Choice(NamedTuple):
    """Picture features by their name, and the error of the best ones if these only stand in."""

    name: str
    featurizer: Featurizer
    setback: SSMHError | None = None


def choose_features(asked: str | None, settings: Settings, progress: Progress) -> Choice:
    """Load the picture features that were asked for, or else the best that can be loaded."""
    *preferred, last = [asked] if asked else BEST_FIRST
    setback = None
    for name in preferred:
        try:
            return Choice(name, _load(name, settings, progress), setback)
        except SSMHError as error:
            setback = setback or error
    return Choice(last, _load(last, settings, progress), setback)


def train_first(
    library: Library, features: Choice, settings: Settings, progress: Progress
) -> Model | None:
    """Train on a sample of the folder. Returns None while it has no picture."""
    (name, featurizer, *_), files = features, list_folder(library, settings).files
    ids = sorted(files, key=lambda item_id: zlib.crc32(item_id.encode()))  # Mixes subfolders.
    ids.sort(key=lambda item_id: kind_of(item_id) == VIDEO)  # They take longest.
    items: list[Item] = []
    faults: list[SSMHError] = []
    started = time.monotonic()
    for start in range(0, len(ids), _AT_ONCE):
        is_late = time.monotonic() > started + READING_SECONDS
        if len(items) >= (MIN_PICTURES if is_late else MAX_PICTURES):
            break
        progress(
            "Reading the first pictures", min(len(items), MIN_PICTURES), min(len(ids), MIN_PICTURES)
        )
        batch = [
            read_file(each, files[each], library, []) for each in ids[start : start + _AT_ONCE]
        ]
        batch = [item for item in batch if IMAGE in item.inputs]
        for item, made in zip(
            batch, featurizer.prepare([i.inputs[IMAGE] for i in batch]), strict=True
        ):
            if isinstance(made, SSMHError):
                faults.append(made)
            else:
                item.inputs[IMAGE] = made
                items.append(item)
    if faults and not items:
        raise InvalidInput(
            "no_items", f"None of the folder's {len(faults):,} pictures can be read. {faults[0]}"
        )
    if not items:
        return None
    progress("Training the first model", 0, 1)
    options = TrainOptions(features=FeatureOptions(image_features=name))
    return train(Dataset.from_items(items), options, settings, like={IMAGE: featurizer})[0]


def _load(name: str, settings: Settings, progress: Progress) -> Featurizer:
    progress(f"Loading {name}", 0, 1)
    return choose_featurizer(IMAGE, [Picture(b"")], FeatureOptions(image_features=name), settings)
