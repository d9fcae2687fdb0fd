"""The queries that a data set's tags and captions give, and the pictures that answer them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ssmh.arrays import Mask
from ssmh.datasets import Dataset
from ssmh.datasets.dataset import Column
from ssmh.evaluation.protocols import Part
from ssmh.features.words.carried import word_key
from ssmh.hashing.arrays import Matrix, Rows, present, sample
from ssmh.hashing.views import is_tags
from ssmh.items import TEXT, Tags, Text, Worded, captions_of, tags_of

ONE_TAG, TWO_TAGS, CAPTION = "one-tag", "two-tags", "caption"
# Larger data is sampled. The kernel ridge baseline takes time cubic in the pictures.
MAX_QUERIES, MAX_PICTURES = 1000, 5000
MIN_PAIR_PICTURES = 3  # Two tags make a query if at least this many pictures have both.

Transform = Callable[[Sequence[Worded]], Matrix]


class QuerySet(NamedTuple):
    """Queries of one kind. `relevant` is (queries, pictures)."""

    kind: str
    inputs: list[Worded]
    relevant: Mask


@dataclass(frozen=True)
class WordSearch:
    """The queries of a word search, and the test `pictures` that they search.

    The queries belong to the modality `source`, and the pictures have only `target`. `transform`
    gives words their features. The baseline learns from `examples` of the training pictures,
    (items, features), and their `example_words`.
    """

    source: str
    target: str
    pictures: Part
    query_sets: list[QuerySet]
    transform: Transform
    examples: Matrix
    example_words: list[Worded]

    @cached_property
    def inputs(self) -> list[Worded]:
        """The queries of all kinds, in order."""
        return [given for each in self.query_sets for given in each.inputs]

    @cached_property
    def features(self) -> Matrix:
        """The features of the `inputs`, (queries, features)."""
        return self.transform(self.inputs)


def find_words(dataset: Dataset) -> tuple[str | None, Mask]:
    """The first modality of tags or captions, if there is one, and the items that have some."""
    for name, column in dataset.columns.items():
        if isinstance(column, list):
            has = np.array([bool(tags_of(each) or captions_of(each)) for each in column], bool)
        elif name == TEXT and is_tags(column):
            has = present(column)
        else:
            continue
        if has.any():
            return name, has
    return None, np.zeros(len(dataset), bool)


def make_word_search(
    dataset: Dataset, whole: Part, train: Rows, test: Rows, transform: Transform
) -> WordSearch | None:
    """Build the queries from the words of the `test` rows.

    Returns None unless two test items have both words and another modality, which is their picture.
    """
    source, worded = find_words(dataset)
    if source is None:
        return None
    target, rng = next(name for name in whole.views if name != source), np.random.default_rng(0)
    usable = worded & whole.has(target)
    train_rows, test_rows = (
        sample(rows[usable[rows]], MAX_PICTURES, rng) for rows in (train, test)
    )
    train_words, words = (_words(dataset.columns[source], rows) for rows in (train_rows, test_rows))
    query_sets = [each for each in _make_queries(words, rng) if each.inputs]
    if len(test_rows) < 2 or not query_sets:
        return None
    pictures = Part({target: whole.views[target][test_rows]}, whole.labels[test_rows])
    examples = whole.views[target][train_rows]
    return WordSearch(source, target, pictures, query_sets, transform, examples, train_words)


def as_columns(queries: Sequence[Worded], width: int) -> sparse.csr_array:
    """Turn tags that are column numbers back into rows of a tag matrix, (queries, width)."""
    columns = [int(tag) for given in queries for tag in tags_of(given)]
    ends = np.cumsum([0, *(len(tags_of(given)) for given in queries)])
    return sparse.csr_array((np.ones(len(columns), "f4"), columns, ends), (len(queries), width))


def tag_incidence(words: Sequence[Worded]) -> tuple[sparse.csc_array, list[str]]:
    """Which item has which tag, (items, tags), and each tag as it was first spelled."""
    columns: dict[str, int] = {}
    spellings: dict[str, str] = {}
    places = set()
    for row, given in enumerate(words):
        for tag, weight in tags_of(given).items():
            if weight > 0 and (key := word_key(tag)):
                places.add((row, columns.setdefault(key, len(columns))))
                spellings.setdefault(key, tag)
    cells = np.array(sorted(places), np.intp).reshape(-1, 2).T
    shape = len(words), len(columns)
    return sparse.csc_array((np.ones(len(places), "f4"), cells), shape), list(spellings.values())


def _words(column: Column, rows: Rows) -> list[Worded]:
    if isinstance(column, list):
        return [given for row in rows if isinstance(given := column[row], Worded)]
    carried = sparse.csr_array(column[rows] > 0)
    owned = np.split(carried.indices, carried.indptr[1:-1])[: len(rows)]
    return [Tags(dict.fromkeys(map(str, own), 1.0)) for own in owned]


def _make_queries(words: Sequence[Worded], rng: np.random.Generator) -> Iterator[QuerySet]:
    """Each tag, each pair of tags on several pictures, and each caption; or a sample of them."""

    def some(count: int) -> Rows:
        return sample(np.arange(count), MAX_QUERIES, rng)

    carried, names = tag_incidence(words)
    pairs = np.column_stack((sparse.triu(carried.T @ carried, 1) >= MIN_PAIR_PICTURES).nonzero())
    for kind, queries in (
        (ONE_TAG, some(len(names))[:, None]),
        (TWO_TAGS, pairs[some(len(pairs))]),
    ):
        relevant = np.all([carried[:, tags].toarray().T for tags in queries.T], axis=0)
        inputs: list[Worded] = [Tags({names[tag]: 1.0 for tag in query}) for query in queries]
        yield QuerySet(kind, inputs, relevant)

    captions = [(row, text) for row, given in enumerate(words) for text in captions_of(given)]
    captions = [captions[place] for place in some(len(captions))]
    own = np.array([row for row, _ in captions])[:, None] == np.arange(len(words))
    yield QuerySet(CAPTION, [Text(text) for _, text in captions], own)
