"""Smooth label estimates over a nearest-neighbour graph of the items."""

import numpy as np
from scipy.sparse import csr_array

from ssmh.hashing.arrays import Floats, Mask, Rows, blocks, dense
from ssmh.hashing.closed_form.modality import Modality, presence

NEIGHBOURS, NEIGHBOUR_SHARE = 20, 0.5
"""An estimate is mixed with the mean of so many neighbours', which gets this share. Tuned."""
MAX_GROUP_ROWS = 5000
"""Neighbours are sought within random groups of at most this size, so the time stays linear."""

Graphs = list[tuple[Rows, csr_array]]


def neighbour_graphs(
    modalities: list[Modality], shares: Floats, classes: int, rng: np.random.Generator
) -> Graphs:
    """Random groups of items, each with its graph. There are none if the classes are too small."""
    order = rng.permutation(np.flatnonzero(presence(modalities).any(axis=1)))
    groups = np.array_split(order, 1 + len(order) // MAX_GROUP_ROWS)
    # A neighbourhood must be much smaller than a class, or it only blurs the classes.
    neighbours = min(NEIGHBOURS, len(groups[-1]) // (4 * classes))
    if neighbours < 2:
        return []
    return [(group, _graph(group, modalities, shares, neighbours)) for group in groups]


def smooth(estimates: Floats, known: Mask, graphs: Graphs) -> None:
    """Mix each row of `estimates`, (items, classes), with its neighbours' unless it is `known`."""
    for group, graph in graphs:
        own = estimates[group]
        estimates[group] += NEIGHBOUR_SHARE * ~known[group, None] * (graph @ own - own)


def _graph(group: Rows, modalities: list[Modality], shares: Floats, neighbours: int) -> csr_array:
    """The symmetric graph by the modalities' weighted cosines, with rows that sum to 1."""
    views = [modality.rows[group] for modality in modalities]
    nearest = np.empty((len(group), neighbours), np.intp)
    for part in blocks(len(group), 512):
        similar = np.zeros((part.stop - part.start, len(group)), np.float32)
        for rows, share in zip(views, shares, strict=False):
            similar += dense((rows[part] * share) @ rows.T)
        np.fill_diagonal(similar[:, part], -np.inf)
        nearest[part] = np.argpartition(similar, -neighbours, axis=1)[:, -neighbours:]
    starts = np.arange(len(group) + 1) * neighbours
    links = csr_array(
        (np.ones(nearest.size, np.float32), nearest.ravel(), starts), (len(group),) * 2
    )
    links = links + links.T
    return csr_array(links / links.sum(axis=1)[:, None])
