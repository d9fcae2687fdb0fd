"""Which model's collection is the active one, and filling another while the service runs."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice

import orjson

from ssmh.errors import Conflict, Unavailable
from ssmh.files import check_format
from ssmh.index.milvus import expressions, rows
from ssmh.index.milvus.claims import EVERYTHING, Claim, Claims
from ssmh.index.milvus.collection import ALL_ITEMS, ITEMS, Collection, in_requests
from ssmh.index.milvus.connection import BLOCK, MAX_WIDTH, Connection, Row
from ssmh.index.milvus.counting import Counted
from ssmh.index.protocol import Encode, Space
from ssmh.progress import Progress

FORMAT_VERSION = 5
ENCODED_AT_ONCE = 1000  # Items. This bounds the memory, and the work that a crash loses.
LAST_PASS = 250  # With no more items than this left to copy, writers can wait for the rest.


class Collections:
    """The collections `PREFIX_model_N`, each of which has its model in its description.

    The alias `PREFIX_active` names the one in use. Nobody uses it until the last one is dropped,
    so a replica may read the collection that it knows for as long as it exists. Only a write has to
    ask. With no alias, as in Milvus Lite or after Milvus is restored, the oldest is the active one.
    """

    def __init__(self, connection: Connection, prefix: str, level: str) -> None:
        self._connection, self._prefix, self._level = connection, prefix, level
        self._alias = f"{prefix}_active"

    def names(self) -> list[str]:
        """List the models' collections, oldest first."""
        pattern = re.compile(rf"{self._prefix}_model_\d+")
        return sorted(
            filter(pattern.fullmatch, self._connection.ask("list_collections")), key=_number
        )

    def active(self) -> Counted | None:
        """Open the active collection, or return None before the first switch."""
        while names := self.names():
            try:
                return self._open(self._choose(names))
            except Unavailable:
                if self.names() == names:  # Otherwise a switch has just ended.
                    raise
        return None

    def is_active(self, collection: Collection) -> bool:
        """Ask Milvus whether this is still the active collection."""
        if self._connection.is_lite:
            return self._connection.ask("has_collection", collection.name)
        return self._named() == collection.name

    def is_outdated(self, name: str) -> bool:
        """Whether a collection has no points. One of format 4 lacks the words' aliases too."""
        fields = self._connection.ask("describe_collection", name)["fields"]
        return all(field["name"] != "point" for field in fields)

    def prepare(self, space: Space, active: Collection | None) -> Counted:
        """Return the collection to fill for this model: an earlier try's, or a new one."""
        names = self.names()
        others = [name for name in names if not active or name != active.name]
        fitting = [name for name in others[-1:] if self._space(name) == space]
        number = max(map(_number, names), default=0) + 1
        self._drop(name for name in others if name not in fitting)
        return self.create(fitting[0] if fitting else f"{self._prefix}_model_{number}", space)

    def create(self, name: str, space: Space) -> Counted:
        """Make the collection for a model unless it exists, and open it."""
        if (layout := rows.layout(space)).width > MAX_WIDTH:
            raise Conflict(
                "milvus_refused",
                f"Model {space.model} needs vectors of {layout.width:,} values, but Milvus's limit "
                f"is {MAX_WIDTH:,}. Train a model on fewer features, or use the local store.",
            )
        if name in self.names() and self.is_outdated(name):  # An earlier release began to fill it.
            self._drop([name])
        about = {"format_version": FORMAT_VERSION, "space": space.to_json()}
        self._connection.create(name, layout, orjson.dumps(about).decode())
        return Counted(self._connection, name, space, self._level)

    def activate(self, collection: Collection) -> None:
        """Point the alias at this collection, and drop every other."""
        if self._connection.ask("has_collection", self._alias):
            self._connection.ask("alter_alias", collection.name, self._alias)
        else:
            self._name(collection.name)
        self._drop(name for name in self.names() if name != collection.name)

    def drop_all(self) -> None:
        """Drop the alias, and every model's collection."""
        if not self._connection.is_lite and self._connection.ask("has_collection", self._alias):
            self._connection.ask("drop_alias", self._alias)
        self._drop(self.names())

    def _named(self) -> str:
        return self._connection.ask("describe_alias", self._alias)["collection_name"]

    def _choose(self, names: list[str]) -> str:
        if not self._connection.ask("has_collection", self._alias):
            self._name(names[0])
            return names[0]
        name = self._named()
        self._drop(older for older in names if _number(older) < _number(name))
        return name

    def _name(self, name: str) -> None:
        if not self._connection.is_lite:
            self._connection.ask("create_alias", name, self._alias)

    def _open(self, name: str) -> Counted:
        layout = rows.layout(space := self._space(name))
        self._connection.open(name, layout._replace(width=0) if self.is_outdated(name) else layout)
        return Counted(self._connection, name, space, self._level)

    def _space(self, name: str) -> Space:
        about = orjson.loads(self._connection.ask("describe_collection", name)["description"])
        check_format(f"The collection {name}", about["format_version"], FORMAT_VERSION)
        return Space.from_json(about["space"])

    def _drop(self, names: Iterable[str]) -> None:
        for name in list(names):
            self._connection.ask("drop_collection", name)


class Switch:
    """Copies the items of `old` to `new`, with new codes or, without `encode`, their own.

    The caller holds the claim on switching. So every write meanwhile leaves a claim of its own,
    which says what to copy again.
    """

    def __init__(
        self, old: Collection, new: Collection, encode: Encode | None, claims: Claims
    ) -> None:
        self._old, self._new, self._encode, self._claims = old, new, encode, claims
        self._replayed: set[str] = set()

    def run(self, claim: Claim, progress: Progress, activate: Callable[[], None]) -> None:
        """Copy all items, and call `activate` while writes are paused. `claim` is the caller's."""
        self._replayed = self._claims.finished()
        self._old.catch_up()
        self._new.catch_up()
        total, done = self._old.count(ITEMS), 0
        keys = differences(self._old.listing(ALL_ITEMS), self._new.listing(ALL_ITEMS))
        while block := list(islice(keys, ENCODED_AT_ONCE)):
            claim.confirm()
            self._copy([key for key, is_same in block if not is_same])
            done += len(block)
            progress("Encoding items", min(done, total), total)
        left, before = self._replay(), None
        # Writers that outpace the copying have to wait for it.
        while left > LAST_PASS and (before is None or left < before):
            left, before = self._replay(), left
        with self._claims.held([EVERYTHING]) as pause:
            self._replay()
            pause.confirm()
            claim.confirm()
            activate()

    def _replay(self) -> int:
        """Copy again what was written since the last time, and return how much that was."""
        claims = self._claims.finished() - self._replayed
        handles = self._claims.handles(sorted(claims))
        self._replayed |= claims
        if handles:
            self._old.catch_up()
            self._new.catch_up()
        for start in range(0, len(handles), BLOCK):
            where = f"{ALL_ITEMS} and {expressions.among('handle', handles[start : start + BLOCK])}"
            old, new = (each.query(where, ["seq"]) for each in (self._old, self._new))
            self._copy([key for key, is_same in differences(old, new) if not is_same])
        return len(handles)

    def _copy(self, keys: Sequence[str]) -> None:
        space, listed = self._new.space, self._old.find_small(keys, rows.LISTED, ALL_ITEMS)
        gone = set(keys)
        for block in in_requests(listed, ENCODED_AT_ONCE):
            loaded = self._old.load(block, ("seq", *rows.CODED, *rows.WHOLE))
            found = [(rows.item_of(row), row) for row in loaded]
            entries = [rows.entry(space, item, row["seq"]) for item, row in found if item.withdrawn]
            visible = [pair for pair in found if not pair[0].withdrawn]
            if not self._encode:
                entries += [rows.keeping_code(space, item, r["seq"], r) for item, r in visible]
            elif items := [item for item, _ in visible]:
                seqs = [row["seq"] for _, row in visible]
                entries += rows.entries(space, items, self._encode(items), seqs)
            self._new.write(entries)
            gone.difference_update(entry.row["key"] for entry in entries)
        self._new.write([], sorted(gone))


def differences(old: Iterable[Row], new: Iterable[Row]) -> Iterator[tuple[str, bool]]:
    """Yield each key of two listings sorted by key, and whether both hold the same write of it."""
    copies = iter(new)
    copy = next(copies, None)
    for row in old:
        while copy and copy["key"] < row["key"]:
            yield copy["key"], False
            copy = next(copies, None)
        if copy and copy["key"] == row["key"]:
            yield row["key"], copy["seq"] == row["seq"]
            copy = next(copies, None)
        else:
            yield row["key"], False
    while copy:
        yield copy["key"], False
        copy = next(copies, None)


def _number(name: str) -> int:
    return int(name.rpartition("_")[2])
