"""Captions on Flickr8k, with no labels: one caption is the query, and its own photo the answer."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from benchmarks.words import baselines
from benchmarks.words.photos import Photos, index, service
from benchmarks.words.tags import Row
from ssmh import Client
from ssmh.arrays import Floats
from ssmh.evaluation.words.baselines import ridge_onto_words
from ssmh.features import FeatureOptions
from ssmh.features.words.encoders import SentenceEncoder
from ssmh.models import TrainOptions

DEPTHS = (1, 10)
BATCH = 500


def bare_photos(taught: Photos, bare: Photos) -> Iterator[Row]:
    queries = [caption for own in bare.captions for caption in own]
    answers = np.arange(len(bare.ids)).repeat([len(own) for own in bare.captions])
    texts = [" ".join(own) for own in taught.captions]
    scores = ridge_onto_words(taught.features, texts, bare.features, queries)
    with service(taught.items()) as client:
        index(client, bare.bare())
        found = _found(client, queries, bare)
    yield from _rows("bare photos", found, scores, answers, "kernel ridge onto TF-IDF")

    encode = SentenceEncoder.minilm().encode
    meanings = baselines.unit(np.array([sum(map(encode, own)) for own in taught.captions]))
    asked = np.array(list(map(encode, queries)))
    scores = baselines.cca(taught.features, meanings, bare.features, asked)
    options = TrainOptions(features=FeatureOptions(text_features="minilm"))
    with service(taught.items(), options) as client:
        index(client, bare.bare())
        found = _found(client, queries, bare)
    yield from _rows("bare photos, with `minilm`", found, scores, answers, "CCA with MiniLM")


def captioned_photos(taught: Photos) -> Iterator[Row]:
    """The first caption is the query. Neither training nor the index sees it."""
    queries = [own[0] for own in taught.captions]
    others = replace(taught, captions=[own[1:] for own in taught.captions])
    scores = baselines.bm25([" ".join(own) for own in others.captions], queries)
    with service(others.items()) as client:
        index(client, others.items())
        found = _found(client, queries, taught)
    yield from _rows(
        "photos with four other captions", found, scores, np.arange(len(queries)), "BM25"
    )


def _found(client: Client, queries: list[str], searched: Photos) -> Floats:
    """Each query's first hits, as rows of `searched`. One that is refused finds nothing."""
    rows = {name: row for row, name in enumerate(searched.ids)}
    found = np.full((len(queries), max(DEPTHS)), -1)
    for start in range(0, len(queries), BATCH):
        batch = [{"text": text} for text in queries[start : start + BATCH]]
        for row, result in enumerate(client.search_many(batch, k=max(DEPTHS))["results"], start):
            found[row, : len(result["hits"])] = [rows[hit["id"]] for hit in result["hits"]]
    return found


def _rows(
    searched: str, found: Floats, scores: Floats, answers: Floats, baseline: str
) -> Iterator[Row]:
    for depth in DEPTHS:
        pages = found[:, :depth], np.argsort(-scores)[:, :depth]
        recalls = ((page == answers[:, None]).any(axis=1).mean() for page in pages)
        yield f"{searched}, recall at {depth}", *recalls, baseline
