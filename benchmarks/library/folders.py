"""Folders of Corel5k's photos, and collections that were read from them."""

import shutil
from collections.abc import Sequence
from pathlib import Path

from benchmarks.quality.data import locate
from ssmh.datasets import read_dataset
from ssmh.library import Library, Sync
from ssmh.models import ModelStore, TrainOptions, train
from ssmh.service import Catalog
from ssmh.settings import Settings


def corel_photos() -> list[Path]:
    return sorted(locate("corel5k/images").glob("*.jpeg"), key=lambda path: int(path.stem))


def settings_in(folder: Path) -> Settings:
    return Settings(
        model_store=folder / "models", data_dir=folder / "data", cache_dir=folder / "cache"
    )


def synced(folder: Path, photos: Sequence[Path]) -> Settings:
    """Copy the photos to `folder/photos`, train on them with the default features, and sync."""
    (library := folder / "photos").mkdir()
    for photo in photos:
        shutil.copy(photo, library)
    settings = settings_in(folder)
    model, _ = train(read_dataset(library), TrainOptions(), settings)
    ModelStore(settings).save(model)
    sync(settings, library)
    return settings


def sync(settings: Settings, folder: Path) -> Sync:
    with Catalog(settings) as catalog:
        work = Sync(catalog, Library(folder))
        if work.has_work:
            work.run()
    return work
