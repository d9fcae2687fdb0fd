"""The three ways to ask a fitted model for test items' neighbours in another modality.

`paired` searches the collection by unified codes, from all modalities and the visible labels.
`encoded` searches the collection, and `unseen` the test items, encoded from one modality alone.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from hashlib import blake2b
from itertools import pairwise, permutations
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from ssmh.arrays import Mask
from ssmh.hashing.arrays import Rows
from ssmh.hashing.metrics import Accuracy, accuracy

PROTOCOLS = ("paired", "encoded", "unseen")
RANKINGS = ("hamming", "score")

Views = Mapping[str, Any]  # Dense or CSR matrices, with an all-zero row where an item has none.
Labels = NDArray[np.uint8]


class FittedModel(Protocol):
    """A fitted model, as far as measuring needs it."""

    def represent(
        self, views: Views, labels: Labels | None = None, labeled: Mask | None = None
    ) -> tuple[NDArray[np.uint8], NDArray[np.float32]]:
        """Return packed codes, (items, bytes), and embeddings, (items, dimensions)."""


@dataclass(frozen=True)
class Part:
    """Items' features by modality, with their true labels as multi-hot (items, classes).

    An item with no label cannot be judged.
    """

    views: Views
    labels: Labels

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def fingerprints(self) -> dict[str, NDArray[np.uint64]]:
        """By modality, a number for each item that only its copies share."""
        return {name: _fingerprints(view) for name, view in self.views.items()}

    @property
    def labelled(self) -> Mask:
        """Which items have a label."""
        return np.asarray(self.labels.any(axis=1))

    def take(self, rows: Rows) -> "Part":
        """The items at these positions."""
        return Part({name: view[rows] for name, view in self.views.items()}, self.labels[rows])

    def has(self, modality: str) -> Mask:
        """Which items have this modality."""
        return np.asarray((self.views[modality] != 0).sum(axis=1)).ravel() > 0

    def judged(self, modality: str) -> Rows:
        """The rows that have this modality and a label."""
        return np.flatnonzero(self.has(modality) & self.labelled)

    def reveal(self, share: float, seed: int) -> tuple[Labels, Mask]:
        """Hide all but a random share of the labels.

        Returns the labels with the hidden rows set to zero, and the mask of the rows that keep
        theirs.
        """
        drawn = np.random.default_rng(seed).random(len(self.labels)) < share
        visible = drawn & self.labelled
        return self.labels * visible[:, None], visible


class Cell(NamedTuple):
    """What one figure measures: a protocol, the two modalities, and a ranking."""

    protocol: str
    query: str
    target: str
    ranking: str


class EncodedItems(NamedTuple):
    """Items' packed codes and their embeddings."""

    codes: NDArray[np.uint8]
    embeddings: NDArray[np.float32]

    def by(self, ranking: str, rows: Rows | slice = slice(None)) -> NDArray[Any]:
        """These rows' codes for the ranking "hamming", and their embeddings for "score"."""
        return (self.codes if ranking == "hamming" else self.embeddings)[rows]


def encode_items(
    model: FittedModel,
    items: Part,
    modalities: Collection[str],
    labels: Labels | None = None,
    labeled: Mask | None = None,
) -> EncodedItems:
    """Encode items from these modalities and any visible labels.

    Equal items come out exactly equal. BLAS rounds by a row's position, which would otherwise break
    their tie in the order of the file.
    """
    views = {name: items.views[name] for name in modalities}
    known = [items.fingerprints[name] for name in modalities]
    if labels is None:
        codes, embeddings = model.represent(views)
    else:
        codes, embeddings = model.represent(views, labels, labeled)
        known.append(_fingerprints(labels if labeled is None else labels * labeled[:, None]))
    joined = known[0] if len(known) == 1 else _fingerprints(np.column_stack(known))
    _, firsts, groups = np.unique(joined, return_index=True, return_inverse=True)
    return EncodedItems(codes[firsts[groups]], embeddings[firsts[groups]])


def run_protocols(
    model: FittedModel,
    test: Part,
    collection: Part,
    labels: Labels | None = None,
    labeled: Mask | None = None,
    *,
    protocols: Collection[str] = PROTOCOLS,
    rankings: Collection[str] = RANKINGS,
    k: int = 10,
) -> Iterator[tuple[Cell, Accuracy]]:
    """Measure every ordered pair of modalities. `labels` are the collection's visible ones.

    A pair for which there is no query, or nothing to search, is left out.
    """

    @cache
    def encode(protocol: str, modality: str) -> EncodedItems:
        if protocol == "paired":
            return encode_items(model, collection, collection.views, labels, labeled)
        return encode_items(model, test if protocol == "unseen" else collection, [modality])

    asking = {modality: test.judged(modality) for modality in test.views}
    collected = {modality: collection.judged(modality) for modality in test.views}
    for protocol in protocols:
        part, judged = (test, asking) if protocol == "unseen" else (collection, collected)
        for query, target in permutations(test.views, 2):
            query_rows, rows = asking[query], judged[target]
            if not (len(query_rows) and len(rows)):
                continue
            searched = encode(protocol, "" if protocol == "paired" else target)
            for ranking in rankings:
                yield (
                    Cell(protocol, query, target, ranking),
                    accuracy(
                        encode("unseen", query).by(ranking, query_rows),
                        searched.by(ranking, rows),
                        test.labels[query_rows],
                        part.labels[rows],
                        own_rows=_places(query_rows, rows) if protocol == "unseen" else None,
                        k=k,
                    ),
                )


def _places(rows: Rows, among: Rows) -> Rows:
    """Where each row stands in the sorted `among`, or -1."""
    return np.where(np.isin(rows, among), among.searchsorted(rows), -1)


def _fingerprints(matrix: Any) -> NDArray[np.uint64]:
    """A 64-bit hash of each row of a dense or sparse matrix, (rows,). Equal rows share one."""
    if isinstance(matrix, np.ndarray):
        contents = ((row + 0).tobytes() for row in matrix)  # The sum makes -0 a plain 0.
    else:
        tidy = csr_array(matrix, copy=True)
        tidy.sum_duplicates()
        tidy.eliminate_zeros()
        columns = tidy.indices.astype(np.int64)
        spans = (slice(*ends) for ends in pairwise(tidy.indptr))
        contents = (columns[span].tobytes() + tidy.data[span].tobytes() for span in spans)
    return np.frombuffer(b"".join(blake2b(row, digest_size=8).digest() for row in contents), "u8")
