"""A data set's raw inputs to the matrices that the hasher learns from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ssmh.datasets import Dataset, Problem
from ssmh.errors import SSMHError
from ssmh.features import FeatureOptions, Featurizer, Matrix, choose_featurizer
from ssmh.items import Input, Vector
from ssmh.progress import Progress, silent
from ssmh.settings import Settings

_BLOCK = 4096


@dataclass
class Featurized:
    """The fitted featurizers, an (items, features) matrix for each, and the unusable inputs."""

    featurizers: dict[str, Featurizer] = field(default_factory=dict)
    views: dict[str, Matrix] = field(default_factory=dict)  # A zero row where an input is absent.
    problems: list[Problem] = field(default_factory=list)


def featurize(
    dataset: Dataset,
    options: FeatureOptions,
    settings: Settings,
    progress: Progress = silent,
    *,
    fit_rows: Sequence[int] | NDArray[np.integer] | None = None,
    like: Mapping[str, Featurizer] | None = None,
) -> Featurized:
    """Fit a featurizer per modality, on `fit_rows` if given, and apply it to every item.

    `like` holds featurizers whose settings are kept, in place of `options`.
    """
    result = Featurized()
    for modality, column in dataset.columns.items():
        featurizer = (like or {}).get(modality) or choose_featurizer(
            modality, column, options, settings
        )
        if isinstance(column, list):
            prepared = _prepare(featurizer, column, dataset.ids, result.problems, progress)
            rows = prepared if fit_rows is None else map(int, fit_rows)
            featurizer = featurizer.fit([prepared[row] for row in rows if row in prepared])
            result.views[modality] = view_of(featurizer, prepared, len(column))
        else:
            result.views[modality] = column
        result.featurizers[modality] = featurizer
    return result


def view_of(featurizer: Featurizer, prepared: Mapping[int, Input], count: int) -> Matrix:
    """A matrix of `count` rows, from the inputs of some rows in ascending order; the rest are 0."""
    if not prepared:
        return sparse.csr_array((count, featurizer.width), dtype=np.float32)
    filled = featurizer.transform(list(prepared.values()))
    if len(prepared) == count:
        return filled
    rows = np.fromiter(prepared, np.int64, len(prepared))
    if isinstance(filled, np.ndarray):
        view = np.zeros((count, featurizer.width), np.float32)
        view[rows] = filled
        return view
    starts = filled.indptr[np.searchsorted(rows, np.arange(count + 1))]
    return sparse.csr_array((filled.data, filled.indices, starts), (count, featurizer.width))


def _prepare(
    featurizer: Featurizer,
    column: Sequence[Input | None],
    ids: Sequence[str],
    problems: list[Problem],
    progress: Progress,
) -> dict[int, Input]:
    rows = [row for row, value in enumerate(column) if value is not None]
    inputs = [value for value in column if value is not None]
    prepared: dict[int, Input] = {}

    def overall(start: int, stage: str, done: int, _: int) -> None:
        progress(stage, start + done, len(rows))

    # In blocks, so that the thumbnails, which training does not need, never pile up.
    for start in range(0, len(rows), _BLOCK):
        block = featurizer.prepare(inputs[start : start + _BLOCK], partial(overall, start))
        for row, value in zip(rows[start : start + _BLOCK], block, strict=True):
            if isinstance(value, SSMHError):
                problems.append(Problem(f"item {ids[row]}", value.message))
            elif isinstance(value, Vector) and value.thumbnail:
                prepared[row] = Vector(value.values, value.origin)
            else:
                prepared[row] = value
    return prepared
