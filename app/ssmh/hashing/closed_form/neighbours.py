"""Smooth label estimates over a nearest-neighbour graph of the items."""

import numpy as np
from scipy.sparse import csr_array

from ssmh.hashing.arrays import Floats, Mask, Rows, blocks, dense
from ssmh.hashing.closed_form.modality import Modality, presence

NEIGHBOURS = 20
MAX_GROUP_ROWS = 5000
ROUNDS = 8
LEAN = np.float32(0.5)

Graphs = list[tuple[Rows, csr_array]]


def neighbour_graphs(
    modalities: list[Modality], shares: Floats, classes: int, rng: np.random.Generator
) -> Graphs:
    """Random groups of items, each with its graph. Groups of bounded size keep the time linear."""
    order = rng.permutation(np.flatnonzero(presence(modalities).any(axis=1)))
    groups = np.array_split(order, 1 + len(order) // MAX_GROUP_ROWS)
    # A neighbourhood must be much smaller than a class, or it only blurs the classes.
    neighbours = min(NEIGHBOURS, len(groups[-1]) // (4 * classes))
    if neighbours < 2:
        return []
    return [(group, _graph(group, modalities, shares, neighbours)) for group in groups]


def spread(estimates: Floats, known: Mask, graphs: Graphs) -> None:
    """Let the estimates outside `known` lean on their neighbours', in place."""
    for group, graph in graphs:
        lean = LEAN * ~known[group, None]
        start = smooth = estimates[group]
        for _ in range(ROUNDS):
            smooth = (1 - lean) * start + lean * (graph @ smooth)
        estimates[group] = smooth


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
