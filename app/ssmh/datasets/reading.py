"""The one way in: choose the reader for a file or a folder."""

import csv
from pathlib import Path

import numpy as np
from scipy.io import loadmat

from ssmh.datasets.dataset import Dataset
from ssmh.datasets.options import ReadOptions
from ssmh.errors import NotFound
from ssmh.items import Input, Item, Picture, Tags


def read_dataset(path: Path, options: ReadOptions = ReadOptions()) -> Dataset:  # noqa: B008
    if not path.exists():
        raise NotFound("missing_file", f"{path} does not exist. Check the path.")
    if path.suffix == ".csv":
        items, splits = [], []
        with path.open(newline="") as file:
            for row in csv.DictReader(file):
                inputs: dict[str, Input] = {}
                if row.get("file"):
                    inputs["image"] = Picture(path.parent / row["file"], row["file"])
                if row.get("tags"):
                    inputs["text"] = Tags(dict.fromkeys(row["tags"].split(";"), 1.0))
                names = tuple(filter(None, row.get("labels", "").split(";")))
                items.append(Item(row.get("id") or row["file"], inputs, names))
                splits.append(row.get("split", ""))
        dataset = Dataset.from_items(items)
        dataset.splits = splits
        return dataset
    arrays = np.load(path) if path.suffix == ".npz" else loadmat(path)
    image, text, labels = (np.vstack([arrays[f"{k}_tr"], arrays[f"{k}_te"]]) for k in "ITL")
    splits = ["train"] * len(arrays["L_tr"]) + ["test"] * len(arrays["L_te"])
    return Dataset(
        [f"{path.stem}-{row}" for row in range(len(image))],
        {"image": image.astype(np.float32), "text": text.astype(np.float32)},
        [tuple(map(str, row if len(row) == 1 else np.flatnonzero(row) + 1)) for row in labels],
        [{} for _ in splits],
        splits,
    )
