"""Claims: locks, kept as rows in Milvus, that stop two changes to an item overwriting each other.

An edit reads an item and writes it back, and Milvus has no compare-and-set. So an edit first posts
a claim that lists its items' *handles*, which are hashes of their ids, and goes ahead once it sees
no rival claim. A plain upsert claims nothing and waits for nothing, unless it finds that a claim on
its items has come in between. Finished claims stay for a while, which also tells a change of model
what was written meanwhile.
"""

import secrets
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress

from ssmh.errors import SSMHError, Unavailable
from ssmh.index.milvus import expressions
from ssmh.index.milvus.connection import MAX_ELEMENTS, NO_WAIT, STRONG, Connection, Row, Schema

SWITCH, EVERYTHING = -1, -2
"""Two handles that name no item. Claiming the first gives the right to change the model, and
claiming the second pauses all writes for that change's last step."""

LEASE_SECONDS = 15
"""A claim that is not renewed for this long has lost its holder. It is how long a crashed replica
blocks its items. Each process times it by its own clock."""
TRUSTED_SECONDS = 10  # After this its holder gives up, which leaves a write time to arrive.
KEPT_SECONDS = 600  # Longer than any write can still be on its way.
POLL_SECONDS = 0.05  # Well below the 200 ms or more that a server takes to show a write.

_SCHEMA = Schema(
    {
        "key": "VARCHAR",
        "owner": "VARCHAR",  # Sorts by age.
        "renewed": "INT64",
        "done": "BOOL",
        "handles": "INT64[]",
    },
    bits=8,
)
_STATE = ("owner", "renewed", "done")


class Claim:
    """One holder's claim. It takes several rows if its handles do not fit in one array."""

    def __init__(self, post: Callable[[list[Row]], None], handles: Iterable[int]) -> None:
        self.owner = f"{time.time_ns():020}-{secrets.token_hex(4)}"
        self.keys: list[str] = []
        self._post, self._handles = post, set(handles)
        self._posting = threading.Lock()
        self._renewed, self._has_lapsed = 0.0, False

    def post(self, more: Iterable[int] = (), *, done: bool = False) -> None:
        """Write or renew the claim, with `more` handles. With `done`, release it."""
        with self._posting:
            began = time.monotonic()
            self._handles.update(more)
            handles = sorted(self._handles)
            parts = [handles[at : at + MAX_ELEMENTS] for at in range(0, len(handles), MAX_ELEMENTS)]
            self.keys = [f"{self.owner}-{number}" for number in range(len(parts))]
            row = {"owner": self.owner, "renewed": time.time_ns(), "done": done, "code": b"\0"}
            self._post(
                [row | {"key": k, "handles": p} for k, p in zip(self.keys, parts, strict=True)]
            )
            self._has_lapsed |= self._is_overdue()
            self._renewed = began

    def confirm(self, handles: Iterable[int] = ()) -> None:
        """Check before a write that the claim still holds, and extend it to these handles."""
        if more := set(handles) - self._handles:
            self.post(more)
        if self._has_lapsed or self._is_overdue():
            raise Unavailable(
                "milvus_unavailable",
                "This process did not reach Milvus for a while, so it gave up a write that others "
                "may have overtaken. Try again.",
            )

    def start_afresh(self) -> None:
        """Forget earlier renewals, before another try to acquire the claim."""
        self._renewed, self._has_lapsed = 0.0, False

    def _is_overdue(self) -> bool:
        return 0 < self._renewed < time.monotonic() - TRUSTED_SECONDS


class Claims:
    """The collection `PREFIX_claims`, which all replicas share."""

    def __init__(self, connection: Connection, prefix: str) -> None:
        self._connection, self._name = connection, f"{prefix}_claims"
        self._is_loaded = False
        self._first_seen: dict[str, tuple[int, float]] = {}

    @contextmanager
    def held(self, handles: Sequence[int]) -> Iterator[Claim]:
        """Hold a claim on these handles for the block. Read their items at `Strong` within it."""
        claim, stop = Claim(self._upsert, handles), threading.Event()
        renewing = threading.Thread(target=_renew, args=(claim, stop), daemon=True)
        try:
            self._acquire(claim, handles)
            renewing.start()
            yield claim
        finally:
            stop.set()
            if renewing.is_alive():
                renewing.join()
            with suppress(SSMHError):  # If this fails, the lease runs out.
                if claim.keys:
                    claim.post(done=True)

    def unopposed(self, handles: Sequence[int], write: Callable[[], None]) -> bool:
        """Write without a claim. Returns False if one was in the way, and the write must be redone.

        An edit waits until its claim can be seen, and only then reads. So either it reads this
        write, or the second look here finds its claim.
        """
        where = _any_of([*handles, SWITCH])
        before = self._read(where, NO_WAIT)
        if self._live(before):
            return False
        write()
        return {row["key"] for row in self._read(where, NO_WAIT)} <= {row["key"] for row in before}

    def finished(self) -> set[str]:
        """Return the keys of the claims that have ended."""
        listed = self._connection.iterate(self._name, "done == true", ["done"], STRONG)
        return {row["key"] for block in listed for row in block}

    def handles(self, keys: Sequence[str]) -> list[int]:
        """Return the handles of the items that the claims with these keys name."""
        handles: set[int] = set()
        for start in range(0, len(keys), self._connection.block // 10):
            where = expressions.among("key", keys[start : start + self._connection.block // 10])
            for row in self._read(where, NO_WAIT, ["handles"]):
                handles.update(row["handles"])
        return sorted(handles - {SWITCH, EVERYTHING})

    def sweep(self) -> None:
        """End the claims that have run out, and remove old ones unless a switch needs them."""
        self._live(self._read("done == false", NO_WAIT))
        before = time.time_ns() - KEPT_SECONDS * 10**9
        if old := self._read(f"done == true and renewed < {before}", NO_WAIT):
            is_switching = self._read(f"done == false and {_any_of([SWITCH])}", STRONG)
            self._connection.delete(self._name, [] if is_switching else [r["key"] for r in old])

    def drop(self) -> None:
        """Drop the collection of claims, if there is one."""
        self._connection.ask("drop_collection", self._name)

    def _acquire(self, claim: Claim, handles: Sequence[int]) -> None:
        """Post the claim, and wait until it has no rival.

        Of two that are posted at once, at least one sees the other. The younger then steps back.
        """
        if EVERYTHING in handles:
            overlap = f"handles[0] != {SWITCH}"
        else:
            overlap = _any_of(handles if SWITCH in handles else [*handles, EVERYTHING])
        where = f'done == false and owner != "{claim.owner}" and {overlap}'
        while True:
            claim.start_afresh()
            claim.post()
            if not (rivals := self._live(self._read(where, STRONG))):
                return
            if any(rival["owner"] < claim.owner for rival in rivals):
                self._connection.delete(self._name, claim.keys)
                while any(r["owner"] < claim.owner for r in self._live(self._read(where, NO_WAIT))):
                    time.sleep(POLL_SECONDS)
            time.sleep(POLL_SECONDS)

    def _live(self, claims: Sequence[Row]) -> list[Row]:
        """Return the claims that are held, and end any that was not renewed within a lease."""
        live, now = [], time.monotonic()
        for row in claims:
            if row["done"]:
                continue
            renewed, since = self._first_seen.get(row["key"], (0, now))
            since = since if renewed == row["renewed"] else now
            if now - since > LEASE_SECONDS:
                where = f'key == "{row["key"]}" and renewed == {renewed}'
                if whole := self._read(where, STRONG, [*_STATE, "handles"]):
                    self._upsert([whole[0] | {"done": True, "code": b"\0"}])
            self._first_seen[row["key"]] = (row["renewed"], since)
            live.append(row)
        for key, (_, since) in list(self._first_seen.items()):
            if now - since > 4 * LEASE_SECONDS:
                self._first_seen.pop(key, None)
        return live

    def _read(self, where: str, level: str, fields: Sequence[str] = _STATE) -> list[Row]:
        with self._loaded():
            return self._connection.query(self._name, where, fields, level)

    def _upsert(self, claims: list[Row]) -> None:
        with self._loaded():
            self._connection.upsert(self._name, claims)

    @contextmanager
    def _loaded(self) -> Iterator[None]:
        try:
            if not self._is_loaded:
                self._connection.create(self._name, _SCHEMA)
                self._is_loaded = True
            yield
        except Unavailable:
            self._is_loaded = False  # Milvus Lite starts with nothing loaded.
            raise


def _renew(claim: Claim, stop: threading.Event) -> None:
    while not stop.wait(LEASE_SECONDS / 5):
        with suppress(SSMHError):
            claim.post()


def _any_of(handles: Sequence[int]) -> str:
    return f"array_contains_any(handles, {list(handles)})"
