"""What the service asks of a store of items and codes."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from ssmh.index.filters import Filter
from ssmh.items import Form, Item
from ssmh.progress import Progress

Codes = NDArray[np.uint8]
Floats = NDArray[np.float32]
Ints = NDArray[np.int64]
Hit = dict[str, Any]
"""`id`, `distance`, `score`, and the fields of `records.card`."""


class ModelChanged(Exception):
    """The codes came from a model that is no longer active. Encode again and repeat the call."""


class Space(NamedTuple):
    """What an index needs to know of a model."""

    model: str
    bits: int
    width: int  # Of an embedding.
    modalities: tuple[str, ...]


class Encoded(NamedTuple):
    """A row per item. One that is not `usable` had nothing that the model knows: it is stored,
    but never ranked."""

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


@dataclass
class Census:
    items: int = 0
    labelled: int = 0
    forms: dict[Form, int] = field(default_factory=dict)
    labels: dict[str, int] = field(default_factory=dict)


class ItemIndex(Protocol):
    """Safe across threads and processes. A write that returns is durable, and every later read
    sees it, whichever process makes it."""

    remote: bool
    """Whether calls wait on a network."""

    def model(self) -> str | None:
        """The version that made the stored codes; None before the first `switch`."""

    def upsert(self, model: str, items: Sequence[Item], encoded: Encoded) -> None:
        """Store prepared items with distinct ids. Raises ModelChanged."""

    def update(self, item_id: str, change: Callable[[Item, str], Encoded]) -> bool:
        """Let `change(item, model)` alter labels and metadata in place, and store the result with
        no write in between. False if there is no such item."""

    def delete(self, item_id: str) -> bool: ...

    def get(self, item_id: str) -> Stored | None: ...

    def labels(self, item_ids: Sequence[str]) -> dict[str, tuple[str, ...]]:
        """The labels of those of these items that are stored and have any."""

    def thumbnail(self, item_id: str) -> bytes | None: ...

    def page(self, after: str | None, limit: int) -> list[Stored]:
        """Items in the order of their ids."""

    def sample(self, limit: int, *, labelled: bool) -> list[Stored]:
        """At most `limit` items, spread evenly; the same ones until the collection changes."""

    def scan(self, *, thumbnails: bool = False) -> Iterator[Item]:
        """Every item as of one moment, oldest write first, in bounded memory."""

    def census(self) -> Census: ...

    def search(self, model: str, codes: Codes, embeddings: Floats, query: Query) -> list[list[Hit]]:
        """A page of hits per row, in the order of `ranking.page`. Raises ModelChanged."""

    def switch(
        self, space: Space, encode: Callable[[Sequence[Item]], Encoded], progress: Progress
    ) -> None:
        """Re-encode every item beside reads and writes, then make `space` the active one at once.

        If it is cut short, the old one stays active and a second call resumes.
        """

    def maintain(self, *, settle: bool = False) -> None:
        """Do a step of upkeep, or with `settle` all that is due."""

    def close(self) -> None: ...
