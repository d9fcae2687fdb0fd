"""A model as `ssmh train` makes it from tags or captions, ranking as the service does."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from ssmh.datasets import Dataset
from ssmh.evaluation.protocols import EncodedItems, Labels
from ssmh.evaluation.words.queries import WordSearch
from ssmh.features import FeatureOptions, Featurizer
from ssmh.features.words.encoders import TextEncoder
from ssmh.hashing import Hasher, WordMatrix
from ssmh.hashing.arrays import Floats, sample
from ssmh.hashing.metrics import score_rows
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


def request_scores(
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
