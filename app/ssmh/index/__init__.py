"""Storing and searching items: one protocol, implemented on SQLite with FAISS and on Milvus."""

from ssmh.answers import Hit
from ssmh.index.filters import Filter, parse_filter
from ssmh.index.local import LocalIndex
from ssmh.index.protocol import (
    Counts,
    Encoded,
    ItemIndex,
    ModelChanged,
    Page,
    Query,
    Rewritten,
    Space,
    Stored,
)
from ssmh.index.records import card
from ssmh.index.scoring import Request, Word
from ssmh.index.words import WordCount
from ssmh.settings import Settings

__all__ = [
    "Census",
    "Counts",
    "Encoded",
    "Filter",
    "Hit",
    "ItemIndex",
    "LocalIndex",
    "ModelChanged",
    "Page",
    "Query",
    "Request",
    "Rewritten",
    "Space",
    "Stored",
    "Word",
    "WordCount",
    "card",
    "open_index",
    "parse_filter",
]

Census = Counts
"""The former name of `Counts`."""


def open_index(settings: Settings) -> ItemIndex:
    """Open Milvus if the settings name one, and otherwise the store in the data folder."""
    if settings.milvus_uri:
        from ssmh.index.milvus import MilvusIndex

        return MilvusIndex(settings)
    return LocalIndex(settings.data_dir, ivf_threshold=settings.ivf_threshold)
