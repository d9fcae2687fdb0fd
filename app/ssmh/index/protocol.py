"""What the service asks of a store of items and codes."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import pairwise
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from ssmh.index.filters import Filter
from ssmh.index.records import SCALE_BYTES
from ssmh.index.scoring import Request
from ssmh.index.words import WordCount
from ssmh.items import Form, Item
from ssmh.progress import Progress

Codes = NDArray[np.uint8]
Floats = NDArray[np.float32]
Ints = NDArray[np.int64]
Carried = Literal["first", "only", "skip"]
Hit = dict[str, Any]
"""`id`, `distance`, `score`, `matched`, and the fields of `records.card`."""


class ModelChanged(Exception):
    """The codes came from a model that is no longer active. Encode again and repeat the call."""


class Space(NamedTuple):
    """What an index needs to know of a model."""

    model: str
    bits: int
    width: int  # Of an embedding.
    modalities: tuple[str, ...]
    splits: tuple[int, ...] = ()  # Where an embedding's second and later parts start.

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Space":
        """Read what `to_json` wrote. Format 1 had no `splits`."""
        modalities, splits = tuple(fields["modalities"]), tuple(fields.get("splits", ()))
        return cls(fields["model"], fields["bits"], fields["width"], modalities, splits)

    def to_json(self) -> dict[str, Any]:
        """The stored form, in SQLite and in the description of a Milvus collection."""
        return {
            "model": self.model,
            "bits": self.bits,
            "width": self.width,
            "modalities": self.modalities,
            "splits": self.splits,
        }

    @property
    def parts(self) -> tuple[slice, ...]:
        return _parts(self.width, self.splits)

    @property
    def packed_bytes(self) -> int:
        """Of an embedding."""
        return self.width + SCALE_BYTES * len(self.parts)


@lru_cache(maxsize=8)
def _parts(width: int, splits: tuple[int, ...]) -> tuple[slice, ...]:
    return tuple(slice(*ends) for ends in pairwise((0, *splits, width)))


class Encoded(NamedTuple):
    """A row per item. One that is not `usable` had nothing that the model knows: it is stored,
    but only the words that it carries can find it."""

    codes: Codes
    embeddings: Floats
    usable: NDArray[np.bool_]


@dataclass(slots=True)
class Stored:
    """An item as it is kept, without its thumbnail's bytes, and what `model` made of it."""

    item: Item
    has_thumbnail: bool
    model: str
    code: bytes


@dataclass(slots=True)
class Query:
    target: str
    k: int = 10
    offset: int = 0
    filter: Filter = ()
    rescore: bool = True
    exact: bool = False
    max_distance: int | None = None
    cosine: bool = False  # Re-score by the cosine, and not by the dot product.
    exclude: str | None = None  # An item's id.
    carried: Carried = "first"  # What becomes of the items that carry a request's words.

    def requests(self, space: Space, codes: Codes, embeddings: Floats) -> list[Request]:
        """For queries that are no more than a code and an embedding."""
        return [
            Request.plain(code, embedding, space.parts, cosine=self.cosine)
            for code, embedding in zip(codes, embeddings, strict=True)
        ]


@dataclass
class Counts:
    items: int = 0
    labelled: int = 0
    forms: dict[Form, int] = field(default_factory=dict)
    labels: dict[str, int] = field(default_factory=dict)


Change = Callable[[list[Item], str], tuple[Sequence[Item], Encoded]]
Renewal = Callable[[Form], Form]
"""The form that stored inputs have once a new model has encoded them."""
OriginalRow = tuple[str, str, str, int, str]
"""An item's id, with the stamp, the digest, the size and the state of its original."""


class Rewritten(NamedTuple):
    """One write: items with their codes, withdrawn items, and the ids of any to remove."""

    items: Sequence[Item]
    encoded: Encoded
    withdrawn: Sequence[Item] = ()
    removed: Sequence[str] = ()


def same_form(form: Form) -> Form:
    return form


def spread_evenly(count: int, limit: int) -> Ints:
    """At most `limit` of the places below `count`."""
    return np.arange(min(count, limit)) * max(count, limit) // limit


_SEEN: ContextVar[set[str] | None] = ContextVar("seen", default=None)


@contextmanager
def one_request() -> Iterator[None]:
    """The reads within need only see the writes that came before the first of them."""
    outer = _SEEN.get()
    token = _SEEN.set(set() if outer is None else outer)
    try:
        yield
    finally:
        _SEEN.reset(token)


def already_seen() -> set[str]:
    """For a back end to note what this request has waited for."""
    seen = _SEEN.get()
    return set() if seen is None else seen


class ItemIndex(Protocol):
    """Safe across threads and processes. A write that returns is durable, and every later read
    sees it, whichever process makes it.

    A withdrawn item is stored, but only the calls that say so can see it.
    """

    remote: bool
    """Whether calls wait on a network."""

    def model(self) -> str | None:
        """The version that made the stored codes; None before the first `switch`."""

    def upsert(self, model: str, items: Sequence[Item], encoded: Encoded) -> None:
        """Store prepared items with distinct ids. Raises ModelChanged."""

    def update(self, item_id: str, change: Callable[[Item, str], Encoded]) -> bool:
        """Let `change(item, model)` alter the item in place, and store the result with no write in
        between. False if there is no such item."""
        found: list[Item] = []

        def change_one(items: list[Item], model: str) -> tuple[Sequence[Item], Encoded]:
            found.extend(items)
            return items, change(items[0], model)

        self.update_many([item_id], change_one)
        return bool(found)

    def update_many(self, item_ids: Sequence[str], change: Change) -> None:
        """The same as one write. `change(items, model)` gets those of the items that are stored,
        if any are, and gives back the ones to write, with their codes."""

    def find(self, item_ids: Sequence[str]) -> dict[str, Item]:
        """Those of the items that are stored, withdrawn ones too, with their thumbnails."""

    def rewrite(
        self, item_ids: Sequence[str], change: Callable[[dict[str, Item], str], Rewritten]
    ) -> None:
        """Store `change(find(item_ids), model)` as one write, with no other in between. What
        it stores replaces any item with the same id."""

    def filed(self, folder: str) -> Iterable[OriginalRow]:
        """The items whose originals this folder listed, withdrawn ones too."""

    def delete(self, item_id: str) -> bool: ...

    def get(self, item_id: str) -> Stored | None: ...

    def labels(self, item_ids: Sequence[str]) -> dict[str, tuple[str, ...]]:
        """The labels of those of these items that are stored and have any."""

    def thumbnail(self, item_id: str) -> bytes | None: ...

    def page(self, after: str | None, limit: int, conditions: Filter = ()) -> list[Stored]:
        """Items in the order of their ids."""

    def newest(
        self, after: tuple[str, str] | None, limit: int, conditions: Filter = ()
    ) -> list[Stored]:
        """Items by `records.taken_of`, latest first, then by id. `after` is such a pair."""

    def sample(self, limit: int, *, labelled: bool) -> list[Stored]:
        """At most `limit` items, spread evenly; the same ones until the collection changes."""

    def scan(self, *, thumbnails: bool = False, withdrawn: bool = False) -> Iterator[Item]:
        """Every item once, oldest write first, in bounded memory. The withdrawn ones come too if
        asked for, in any order. Writes meanwhile may show in Milvus, and never do locally."""

    def counts(self) -> Counts: ...

    def census(self) -> Counts:
        """The former name of `counts`."""
        return self.counts()

    def words(self, keys: Collection[str]) -> dict[str, WordCount]:
        """Those of these words that some item carries."""

    def complete(self, prefix: str, limit: int) -> list[WordCount]:
        """The words of the most tags and captions among those whose keys start with `prefix`."""

    def recent_tags(self, limit: int) -> list[WordCount]:
        """The tags whose carriers changed last."""

    def examples(self, model: str, modality: str, key: str, limit: int) -> tuple[Codes, Floats]:
        """The codes and embeddings of a word's carriers that have this modality. Of more than
        `limit`, that many spread evenly over the time of writing. Raises ModelChanged."""

    def search(self, model: str, codes: Codes, embeddings: Floats, query: Query) -> list[list[Hit]]:
        """`answer` for a code and an embedding per row."""

    def answer(self, model: str, requests: Sequence[Request], query: Query) -> list[list[Hit]]:
        """A page of hits per request, in the order of `ranking.page`. Raises ModelChanged."""

    def switch(
        self,
        space: Space,
        encode: Callable[[Sequence[Item]], Encoded],
        progress: Progress,
        renewal: Renewal = same_form,
    ) -> None:
        """Re-encode every item beside reads and writes, then make `space` the active one at once.

        If it is cut short, the old one stays active and a second call resumes. `encode` may replace
        items' features in place, as `renewal` says; the new ones take effect with the model.
        """

    def maintain(self, *, settle: bool = False) -> None:
        """Do a step of compaction, or with `settle` all that is due."""

    def close(self) -> None: ...
