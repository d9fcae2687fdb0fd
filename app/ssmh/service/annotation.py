"""What a model says about an input: its code, its likely labels and tags; and its vocabulary."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ssmh.features import Vocabulary
from ssmh.items import Input, Item, Tags
from ssmh.models import Model
from ssmh.service.catalog import Catalog
from ssmh.service.queries import encode_query

CANDIDATE_TAGS = 5000
TEMPERATURE = 0.025  # The best precision@5 on a validation split of Corel5k.


def encode(catalog: Catalog, modality: str, given: Input) -> dict[str, Any]:
    model = catalog.model()
    reading, encoded = encode_query(model, modality, given, catalog.settings)
    code = encoded.codes[0].tobytes().hex()
    return {"code": code, "model": model.version, "unknown_tags": reading.unknown}


def annotate(catalog: Catalog, modality: str, given: Input, k: int) -> dict[str, Any]:
    model = catalog.model()
    reading, encoded = encode_query(model, modality, given, catalog.settings)
    [confidences] = model.predict_labels([reading.item])
    return {
        "labels": likely_labels(model, confidences, k),
        "tags": likely_tags(model, encoded.embeddings[0], k),
        "model": model.version,
        "unknown_tags": reading.unknown,
    }


def complete_tags(catalog: Catalog, prefix: str, limit: int) -> dict[str, Any]:
    """The most used tags with this prefix or, failing any, near spellings of it."""
    _, vocabulary = _vocabulary(catalog.model())
    found = vocabulary.complete(prefix, limit)
    return {
        "tags": [{"tag": tag, "count": count} for tag, count in found],
        "near": [] if found else vocabulary.near(prefix),
    }


def likely_labels(model: Model, confidences: NDArray[np.float32], k: int) -> list[dict[str, Any]]:
    return _best("label", model.classes, confidences, k)


def likely_tags(model: Model, embedding: NDArray[np.float32], k: int) -> list[dict[str, Any]]:
    """Bayes' rule: how near a tag lies is its likelihood, and how often it is used its prior."""
    tags, embeddings, log_counts = _tag_embeddings(model)
    if not tags:
        return []
    logits = embeddings @ embedding / TEMPERATURE + log_counts
    shares = np.exp(logits - logits.max())
    return _best("tag", tags, shares / shares.sum(), k)


def _best(key: str, names: list[str], scores: NDArray[Any], k: int) -> list[dict[str, Any]]:
    order = np.argsort(-scores, kind="stable")[:k]
    return [{key: names[column], "score": round(float(scores[column]), 4)} for column in order]


def _vocabulary(model: Model) -> tuple[str, Vocabulary]:
    """The first modality with tags, and those tags."""
    for modality, featurizer in model.featurizers.items():
        if featurizer.vocabulary:
            return modality, featurizer.vocabulary
    return "", Vocabulary()


@lru_cache(maxsize=1)
def _tag_embeddings(model: Model) -> tuple[list[str], NDArray[np.float32], NDArray[Any]]:
    modality, vocabulary = _vocabulary(model)
    common = dict(vocabulary.complete("", CANDIDATE_TAGS))
    queries = [Item(tag, {modality: Tags({tag: 1.0})}) for tag in common]
    embeddings = model.represent(queries)[1] if queries else np.empty((0, 0), np.float32)
    return list(common), embeddings, np.log(list(common.values()))
