"""How well each query of words finds pictures that were encoded without their words.

ssmh is measured as `ssmh train` makes it from tags or captions, and ranks as the service does.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import compress, islice

import numpy as np
from numpy.typing import NDArray

from ssmh.datasets import Dataset
from ssmh.evaluation.protocols import Cell, EncodedItems, FittedModel, Labels, encode_items
from ssmh.evaluation.words.queries import CAPTION, WordSearch
from ssmh.features import FeatureOptions, Featurizer
from ssmh.features.words.encoders import TextEncoder
from ssmh.hashing import Hasher, WordMatrix
from ssmh.hashing.arrays import Floats, present, sample
from ssmh.hashing.metrics import Accuracy, ranking_accuracy, score_rows
from ssmh.index import Request
from ssmh.index.records import Embeddings, pack_embeddings
from ssmh.items import Item, Worded
from ssmh.models import Model, TrainOptions, new_version
from ssmh.models.lexicon import Lexicon
from ssmh.models.training import learn_words, with_text_side
from ssmh.progress import Progress
from ssmh.settings import Settings

ReadWords = Callable[[Model, Iterable[Item], str, Sequence[Worded]], Sequence[Request | None]]
"""What a service with this model and these items makes of a modality's queries; None if refused."""

MAX_INDEXED = 20_000  # Training items in the temporary index. More are sampled, to bound the time.
RECALL_DEPTHS = (1, 10)  # The depths at which caption retrieval is usually reported.


@dataclass(frozen=True)
class WordTraining:
    """What is learned once from the training items' words, for every model to use.

    `items` are the training items with their pictures as features, and `classes` names the columns
    of their labels.
    """

    items: Dataset
    classes: list[str]
    featurizers: dict[str, Featurizer]
    lexicon: Lexicon
    matrix: WordMatrix
    everyday: NDArray[np.float32] | None

    @classmethod
    def learn(
        cls,
        items: Dataset,
        classes: list[str],
        featurizers: dict[str, Featurizer],
        options: FeatureOptions,
        settings: Settings,
        progress: Progress,
    ) -> "WordTraining | None":
        """Learn the words of the training items. Returns None if no modality has a vocabulary."""
        lexicon, words = learn_words(items, featurizers, options.min_tag_count)
        if words is None:
            return None
        words, everyday = with_text_side(words, lexicon, featurizers, settings, progress)
        return cls(items, classes, featurizers, lexicon, words, everyday)

    def text_side(self, modality: str) -> TextEncoder | None:
        """The text encoder of this modality's picture-and-text model, if it has one."""
        return self.featurizers[modality].text_side

    def read(
        self, hasher: Hasher, labels: Labels, test: WordSearch, read_words: ReadWords
    ) -> Sequence[Request | None]:
        """The test's queries, as read by a service that holds the training items.

        `labels` are those that `hasher` could see, (items, all classes).
        """
        model = Model(
            version=new_version(),
            created="",
            options=TrainOptions(hasher.bits, hasher.solver),
            trained_on={"items": len(labels), "labelled": int(labels.any(axis=1).sum())},
            classes=[self.classes[column] for column in np.flatnonzero(labels.any(axis=0))],
            featurizers=self.featurizers,
            hasher=hasher,
            lexicon=self.lexicon,
            everyday=self.everyday,
        )
        rows = sample(np.arange(len(labels)), MAX_INDEXED, np.random.default_rng(0))
        # Their own ids would lend them the words of their files' names.
        items = (
            Item(str(row), item.inputs, tuple(compress(self.classes, labels[row])))
            for row, item in zip(rows, self.items.take(rows).items(), strict=True)
        )
        return read_words(model, items, test.source, test.inputs)


def run_words(
    model: FittedModel,
    test: WordSearch,
    rankings: Collection[str],
    requests: Sequence[Request | None] | None = None,
) -> dict[Cell, Accuracy]:
    """Measure word search with the service's `requests` or, without them, with plain features."""
    pictures = encode_items(model, test.pictures, [test.target])
    cells: dict[Cell, Accuracy] = {}
    for ranking in rankings:
        if requests is None:
            scores = _plain_scores(model, test, pictures, ranking)
        else:
            scores = _request_scores(requests, pictures, ranking)
        cells |= measure_scores(test, scores, ranking)
    return cells


def measure_scores(
    test: WordSearch, scores: Iterable[Floats], ranking: str
) -> dict[Cell, Accuracy]:
    """Measure a row of picture scores for each of `test.inputs`.

    Each kind of query gets a cell, and the kind takes the place of the protocol.
    """
    rows = iter(scores)
    return {
        Cell(kind, test.source, test.target, ranking): ranking_accuracy(
            zip(islice(rows, len(relevant)), relevant, strict=True),
            len(test.pictures),
            max(RECALL_DEPTHS),
        )
        for kind, _, relevant in test.query_sets
    }


def measures(kind: str, measured: Accuracy) -> dict[str, tuple[float, float]]:
    """For a kind of query, each measure's name with its value and its chance level."""
    if kind != CAPTION:
        return {"MAP": (measured.map, measured.chance)}
    return {
        f"recall@{depth}": (
            float(np.interp(depth, measured.depths, measured.recall)),
            min(depth / int(measured.depths[-1]), 1.0),
        )
        for depth in RECALL_DEPTHS
    }


def _plain_scores(
    model: FittedModel, test: WordSearch, pictures: EncodedItems, ranking: str
) -> Iterator[Floats]:
    queries = EncodedItems(*model.represent({test.source: test.features}))
    scores = score_rows(queries.by(ranking), pictures.by(ranking))
    # A query of unknown words has no features, and leaves all pictures tied.
    return (row * known for row, known in zip(scores, present(test.features), strict=True))


def _request_scores(
    requests: Sequence[Request | None], pictures: EncodedItems, ranking: str
) -> Iterator[Floats]:
    """Yield the pictures' scores, (pictures,), for each request. A refused one gives a tie."""
    stored = None
    for request in requests:
        if request is None:
            yield np.zeros(len(pictures.codes))
        elif ranking == "hamming":
            yield from score_rows(request.code[None], pictures.codes)
        else:
            if stored is None:
                packed = pack_embeddings(pictures.embeddings, request.parts)
                stored = Embeddings.unpack(packed, request.parts)
                stored.levels = stored.levels.astype(np.float32)  # Once, and not for each query.
            yield request.score(stored)
