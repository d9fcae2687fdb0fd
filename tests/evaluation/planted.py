"""Small data sets whose classes are easy to tell apart in every modality."""

import numpy as np

from ssmh.datasets import Dataset


def planted(count=120, modalities=("image", "text"), splits=None, classes=3):
    rng = np.random.default_rng(0)
    truth = np.arange(count) % classes
    columns = {
        name: (rng.normal(size=(classes, 8))[truth] + rng.normal(0, 0.2, (count, 8))).astype("f4")
        for name in modalities
    }
    return Dataset(
        ids=[str(row) for row in range(count)],
        columns=columns,
        labels=[(f"class {number}",) for number in truth],
        metadata=[{} for _ in truth],
        splits=splits or [""] * count,
    )
