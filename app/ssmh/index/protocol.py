"""What the service asks of a store of items and codes."""

from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import pairwise
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from ssmh.answers import Hit
from ssmh.arrays import Floats, Ints
from ssmh.index.clauses import Not
from ssmh.index.filters import Filter, Ids
from ssmh.index.records import SCALE_BYTES, damaged
from ssmh.index.scoring import Order, Request
from ssmh.index.words import Clause, WordCount
from ssmh.items import Form, Item
from ssmh.progress import Progress

Codes = NDArray[np.uint8]
CarriedOption = Literal["first", "only", "skip"]
"""Whether the items that carry a query's words come first, come alone, or are left out."""


class ModelChanged(Exception):
    """The codes came from a model that is no longer active. Encode again and repeat the call."""


class Space(NamedTuple):
    """What an index needs to know of a model: its version and the shapes of what it makes."""

    model: str
    bits: int
    width: int  # The length of an embedding.
    modalities: tuple[str, ...]
    splits: tuple[int, ...] = ()  # Where an embedding's second and later parts start.

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Space":
        """Read what `to_json` wrote. Format 1 had no `splits`."""
        modalities, splits = tuple(fields["modalities"]), tuple(fields.get("splits", ()))
        return cls(fields["model"], fields["bits"], fields["width"], modalities, splits)

    def to_json(self) -> dict[str, Any]:
        """Return the stored form, in SQLite and in the description of a Milvus collection."""
        return self._asdict()

    @property
    def parts(self) -> tuple[slice, ...]:
        """The slice of each part of an embedding. Each part is scaled and weighted on its own."""
        return _parts(self.width, self.splits)

    @property
    def packed_bytes(self) -> int:
        """The bytes that `records.pack_embeddings` takes for one embedding."""
        return self.width + SCALE_BYTES * len(self.parts)

    @property
    def point_width(self) -> int:
        """The length of a row of `Embeddings.points`."""
        return self.width + len(self.parts) + 1


@lru_cache(maxsize=8)
def _parts(width: int, splits: tuple[int, ...]) -> tuple[slice, ...]:
    return tuple(slice(*ends) for ends in pairwise((0, *splits, width)))


class Encoded(NamedTuple):
    """What a model made of some items.

    `codes` is `(items, bits / 8)`, `embeddings` is `(items, width)` and `usable` is `(items,)`. An
    item is not usable if the model knows none of its inputs. It is still stored, but only the words
    that it carries can find it. After the items' rows come those of all their `Item.stills`.
    """

    codes: Codes
    embeddings: Floats
    usable: NDArray[np.bool_]


@dataclass(slots=True)
class Stored:
    """A stored item without its thumbnail's bytes, and the code that `model` gave it."""

    item: Item
    has_thumbnail: bool
    model: str
    code: bytes


@dataclass(slots=True)
class Query:
    """The options of a search. What is searched for is in a `Request`."""

    target: str
    k: int = 10
    offset: int = 0
    filter: Filter = ()
    rescore: bool = True
    exact: bool = False
    max_distance: int | None = None
    cosine: bool = False  # Re-score by the cosine, and not by the dot product.
    exclude: str | tuple[str, ...] | None = None  # An item's id, or several.
    carried: CarriedOption = "first"  # Where the items that carry a request's words are ranked.
    only_matches: bool = False
    order: Order = "score"  # By date, only the matches are given.
    facets: tuple[str, ...] = ()  # The keys by whose values the matches are counted.

    @property
    def excluded(self) -> tuple[str, ...]:
        """The ids of the items to leave out."""
        return (self.exclude,) if isinstance(self.exclude, str) else self.exclude or ()

    @property
    def conditions(self) -> Filter:
        """The filter, and that the excluded items are left out."""
        return (*self.filter, Not(Ids(self.excluded))) if self.exclude else self.filter

    def requests(self, space: Space, codes: Codes, embeddings: Floats) -> list[Request]:
        """Make a plain request of each row of `codes` and `embeddings`, shaped as in `Encoded`."""
        return [
            Request.plain(code, embedding, space.parts, cosine=self.cosine)
            for code, embedding in zip(codes, embeddings, strict=True)
        ]


class Page(list[Hit]):
    """Some of a search's hits, with the number of matches on all its pages, and their facets."""

    def __init__(
        self, hits: Iterable[Hit], match_count: int, facets: dict[str, dict[str, int]] | None = None
    ) -> None:
        super().__init__(hits)
        self.match_count, self.facets = match_count, facets or {}


@dataclass
class Counts:
    """How many items there are: in all, with any label, by form of input and by label."""

    items: int = 0
    labelled: int = 0
    forms: dict[Form, int] = field(default_factory=dict)
    labels: dict[str, int] = field(default_factory=dict)


Encode = Callable[[Sequence[Item]], Encoded]
Change = Callable[[list[Item], str], tuple[Sequence[Item], Encoded | None]]
"""Takes stored items and the model's version, and returns the first two fields of `Rewritten`."""
Renewal = Callable[[Form], Form]
"""Maps the form of a stored input to its form once a new model has extracted new features."""
OriginalRow = tuple[str, str, str, int, str]
"""An item's id, with the stamp, the digest, the size and the state of its original."""


class Rewritten(NamedTuple):
    """The content of one write: items with their codes, items to withdraw, and ids to remove.

    With None for `encoded`, the items keep their codes and their words, so only metadata that gives
    no word may have changed.
    """

    items: Sequence[Item]
    encoded: Encoded | None
    withdrawn: Sequence[Item] = ()
    removed: Sequence[str] = ()


def the_one(found: Sequence[Stored]) -> Stored | None:
    """Return the item that was found by its id, if any. Raises Conflict if it is damaged."""
    if found and found[0].item.damaged:
        raise damaged(found[0].item.id)
    return found[0] if found else None


def same_form(form: Form) -> Form:
    """Renew nothing. This is the `Renewal` for a model that takes the stored features."""
    return form


def spread_evenly(count: int, limit: int) -> Ints:
    """Return at most `limit` evenly spaced indices below `count`."""
    return np.arange(min(count, limit)) * max(count, limit) // limit


_SEEN: ContextVar[set[str] | None] = ContextVar("seen", default=None)


@contextmanager
def one_request() -> Iterator[None]:
    """Mark a block whose reads need only see the writes that came before the first of them.

    Milvus then waits for recent writes once, and not at every read.
    """
    outer = _SEEN.get()
    token = _SEEN.set(set() if outer is None else outer)
    try:
        yield
    finally:
        _SEEN.reset(token)


def already_seen() -> set[str]:
    """Return the collections that this request has waited for. A back end adds to the set."""
    seen = _SEEN.get()
    return set() if seen is None else seen


class ItemStore(Protocol):
    """Keeps items with their codes, by id.

    A write is either blind (`upsert`) or depends on what is stored (`rewrite`).
    A damaged item makes `get` raise Conflict. Pages list a stand-in for it, as `find` and `scan` do
    if asked for `damaged` ones, and all else passes it over.
    """

    def upsert(self, model: str, items: Sequence[Item], encoded: Encoded) -> None:
        """Store prepared items with distinct ids. Raises ModelChanged."""

    def rewrite(
        self, item_ids: Sequence[str], change: Callable[[dict[str, Item], str], Rewritten]
    ) -> None:
        """Store `change(find(item_ids), model)` as one write, with no other in between. What
        it stores replaces any item with the same id."""

    def find(self, item_ids: Sequence[str], *, damaged: bool = False) -> dict[str, Item]:
        """Return those of the items that are stored, withdrawn ones too, with their thumbnails."""

    def get(self, item_id: str) -> Stored | None:
        """Return an item with its code, or None if there is no such item."""

    def thumbnail(self, item_id: str) -> bytes | None:
        """Return an item's thumbnail as a JPEG, if it has one."""

    def page(self, after: str | None, limit: int, conditions: Filter = ()) -> list[Stored]:
        """List the matching items whose ids come after `after`, in the order of their ids."""

    def newest(
        self, after: tuple[str, str] | None, limit: int, conditions: Filter = ()
    ) -> list[Stored]:
        """List the matching items by capture time, latest first, and then by id.

        `after` is the `records.taken_of` and the id of the last item on the page before.
        """

    def sample(self, limit: int, *, labelled: bool) -> list[Stored]:
        """Return at most `limit` items, spread evenly. They stay the same until the next write."""

    def scan(
        self, *, thumbnails: bool = False, withdrawn: bool = False, damaged: bool = False
    ) -> Iterator[Item]:
        """Yield every item once, oldest write first, in bounded memory.

        Withdrawn items come in any order, if they are asked for. Writes made during the scan may
        show in Milvus, and never do locally.
        """

    def count(self, conditions: Filter) -> int:
        """Count the matching items. With no conditions, that is quicker than `counts`."""

    def counts(self) -> Counts:
        """Count the items without reading them."""


class Ledger(Protocol):
    """Knows the files that items came from."""

    def filed(self, folder: str) -> Iterable[OriginalRow]:
        """List the original files of the items that came from this folder, withdrawn ones too."""

    def copies(self, digests: Collection[str]) -> Iterable[OriginalRow]:
        """List the original files that have one of these digests, wherever they are filed."""


class WordCounts(Protocol):
    """Knows the words that items carry, and how often."""

    def words(self, keys: Collection[str]) -> dict[str, WordCount]:
        """Return the counts of those of these words that some item carries."""

    def complete(self, prefix: str, limit: int) -> list[WordCount]:
        """List the words that start with `prefix`, those in the most tags and captions first."""

    def keys_starting(self, prefix: str, limit: int) -> list[str]:
        """List the first keys of aliases that start with `prefix`. Some may have no item now."""

    def recent_tags(self, limit: int) -> list[WordCount]:
        """List the tags whose items were written most recently."""


class VectorIndex(Protocol):
    """Finds items by one model's codes and embeddings."""

    def model(self) -> str | None:
        """Return the version of the codes' model, or None before the first `switch`."""

    def space(self, model: str) -> Space:
        """Return the shapes of this model's codes and embeddings. Raises ModelChanged."""

    def revision(self) -> Hashable:
        """Return a value that changes whenever a search's answer may, or None if none is known."""
        return None

    def examples(
        self, model: str, modality: str, key: str | Clause, limit: int
    ) -> tuple[Codes, Floats]:
        """Return the codes and embeddings of the items that carry a word and have this modality.

        They are `(items, bits / 8)` and `(items, width)`. If there are more than `limit` items,
        that many are spread evenly over the order of writing. A clause may stand in for the word.
        With `RANKED`, which stands for all that is searched, a video gives its frames.
        Raises ModelChanged.
        """

    def answer(self, model: str, requests: Sequence[Request], query: Query) -> list[Page]:
        """Return a page of hits per request, as `ranking.page` orders them. Raises ModelChanged."""

    def switch(
        self, space: Space, encode: Encode, progress: Progress, renewal: Renewal = same_form
    ) -> None:
        """Re-encode every item beside reads and writes, then make `space` the active one at once.

        If it is cut short, the old one stays active and a second call resumes. `encode` may replace
        items' features in place, as `renewal` says; the new ones take effect with the model.
        """

    def load(self) -> None:
        """Read what searches need, so that the first one does not have to."""
        return

    def maintain(self, *, settle: bool = False) -> None:
        """Do one step of compaction or, with `settle`, all that is due."""


class ItemIndex(ItemStore, Ledger, WordCounts, VectorIndex, Protocol):
    """All four parts of a back end, which threads and processes may share.

    A write that returns is durable, and every later read sees it, whichever process makes it. A
    withdrawn item is stored, but only the methods that say so can see it.
    """

    remote: bool
    """Whether calls wait on a network."""

    def close(self) -> None:
        """Release the store's connections and locks."""

    # These follow from the parts, so no back end implements them.

    def size(self) -> int:
        """Count all the items."""
        return self.count(())

    def search(self, model: str, codes: Codes, embeddings: Floats, query: Query) -> list[Page]:
        """Call `answer` with the requests that `query.requests` makes of these arrays."""
        return self.answer(model, query.requests(self.space(model), codes, embeddings), query)

    def update_many(self, item_ids: Sequence[str], change: Change) -> None:
        """Update several items in one write.

        `change(items, model)` gets those of the items that are stored, and returns the ones to
        write with their codes. It is not called if none is stored.
        """

        def changed(found: dict[str, Item], model: str) -> Rewritten:
            asked = (found[key] for key in dict.fromkeys(item_ids) if key in found)
            visible = [item for item in asked if not item.withdrawn]
            return Rewritten(*change(visible, model)) if visible else Rewritten((), None)

        self.rewrite(item_ids, changed)

    def update(self, item_id: str, change: Callable[[Item, str], Encoded]) -> bool:
        """Let `change(item, model)` alter an item in place, and store it with no write in between.

        Returns False if there is no such item.
        """
        found: list[Item] = []

        def change_one(items: list[Item], model: str) -> tuple[Sequence[Item], Encoded]:
            found.extend(items)
            return items, change(items[0], model)

        self.update_many([item_id], change_one)
        return bool(found)

    def delete(self, item_id: str) -> bool:
        """Remove an item, even a withdrawn one. Returns whether a visible item was removed."""
        found: list[Item] = []

        def removal(stored: dict[str, Item], _: str) -> Rewritten:
            found[:] = stored.values()
            return Rewritten((), None, removed=list(stored))

        self.rewrite([item_id], removal)
        return any(not item.withdrawn for item in found)

    def labels(self, item_ids: Sequence[str]) -> dict[str, tuple[str, ...]]:
        """Return the labels of these items by id, leaving out the items that have none."""
        found = self.find(item_ids).values()
        return {item.id: item.labels for item in found if item.labels and not item.withdrawn}

    def census(self) -> Counts:
        """Call `counts`, whose former name this is."""
        return self.counts()
