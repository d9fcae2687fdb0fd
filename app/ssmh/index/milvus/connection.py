"""The calls made to Milvus, through pymilvus's public client. Each has a deadline."""

import logging
import os
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext, suppress
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from ssmh.arrays import Floats
from ssmh.errors import Conflict, InvalidInput, SSMHError, Unavailable, import_extra
from ssmh.index.milvus.lite import LiteFile, call_lock
from ssmh.settings import Settings

Row = dict[str, Any]

STRONG, NO_WAIT = "Strong", "Eventually"
"""Consistency levels. A read that does not wait sees all that an earlier one has waited for."""

MAX_ROWS = 16_383  # Of a search or a query. A server allows one more than Milvus Lite does.
MAX_TEXT_BYTES = 65_535  # Milvus's limit on a string.
MAX_ELEMENTS = 4096  # Milvus's limit on an array.
MAX_WIDTH = 32_768  # Milvus's limit on a vector.
REQUEST_BYTES = 32 << 20  # Half of what Milvus allows.
BLOCK = 4000  # Rows to a request, unless `REQUEST_BYTES` is reached first. It was not tuned.
LITE_BLOCK = 100  # Lite's time to return array fields grows with the square of the rows.

QUICK_SECONDS = 5  # For a call whose work does not grow with the collection.
READ_SECONDS = 20  # For a search or a query, which a user is waiting for.
CALL_SECONDS = 120  # For a write or a change of schema, which is better late than repeated.
LOAD_SECONDS = 20  # A server goes on loading after this, whereas Milvus Lite loads at each start.
PAUSE_SECONDS = 1  # After a call that got no answer, others fail at once instead of queueing up.

LISTS = 256  # The cells of an inverted file, of which each of Milvus's segments has its own.
PROBES = 64  # The fewest cells that a search reads. A text is far from all, so it needs many.

_TYPES: dict[str, dict[str, Any]] = {
    "VARCHAR": {"max_length": MAX_TEXT_BYTES},
    "VARCHAR[]": {"max_length": MAX_TEXT_BYTES, "max_capacity": MAX_ELEMENTS},
    "INT64[]": {"max_capacity": MAX_ELEMENTS},
}
_CAUSES = {
    "UNAVAILABLE": "no connection",
    "DEADLINE_EXCEEDED": "no answer in time",
    "UNAUTHENTICATED": "the credentials were refused",
}
_INVALID_PARAMETER = 1100  # Milvus's code for a request that it will never take.
_GRPC_OPTIONS = {
    "grpc.use_local_subchannel_pool": 1,  # Or a new connection inherits the old one's back-off.
    "grpc.keepalive_time_ms": 300_000,  # Milvus Lite hangs up on more frequent pings.
}

logger = logging.getLogger(__name__)


class Schema(NamedTuple):
    """A collection's fields. Milvus demands one vector: the floats `point`, or the bits `code`."""

    fields: dict[str, str]  # Name to type. The first is the primary key, `key`.
    bits: int = 0  # Of `code`.
    indexed: tuple[str, ...] = ()
    on_disk: tuple[str, ...] = ()
    width: int = 0  # Of `point`.


class Connection:
    """The link to one Milvus, which threads share. It connects on first use and after a failure."""

    def __init__(self, settings: Settings) -> None:
        self._pymilvus = _import_quietly()
        self._uri = uri = settings.milvus_uri or ""
        self._token = settings.milvus_token.get_secret_value() if settings.milvus_token else ""
        is_file = uri.endswith(".db") and "://" not in uri
        self._file = LiteFile(Path(uri)) if is_file else None
        self._shown = uri if is_file else _without_credentials(uri)
        self.index_type = settings.milvus_index
        self._client: Any = None
        self._connecting = threading.Lock()
        self._paused_until = 0.0
        self._lite: str | None = None  # Its address, if the server is Milvus Lite.

    @property
    def is_lite(self) -> bool:
        """Whether the server is Milvus Lite, which lacks aliases, `not` and approximate search."""
        with self._calling():
            return self._lite is not None

    @property
    def block(self) -> int:
        """The rows to read or write at a time."""
        return LITE_BLOCK if self.is_lite else BLOCK

    def ask(self, method: str, *arguments: Any) -> Any:
        """Call one of the client's methods for collections and aliases, by its name."""
        seconds = CALL_SECONDS if method.startswith("drop") else QUICK_SECONDS
        with self._calling(writes=method.startswith("drop")) as client:
            return getattr(client, method)(*arguments, timeout=seconds)

    def create(self, name: str, layout: Schema, description: str = "") -> None:
        """Make a collection unless it is there, and open it."""
        with self._calling(writes=True) as client:
            if not client.has_collection(name, timeout=QUICK_SECONDS):
                schema = self._milvus_schema(client, layout, description)
                # Iterators read at this level, whatever they are asked for.
                client.create_collection(
                    name, schema=schema, consistency_level="Session", timeout=CALL_SECONDS
                )
        self.open(name, layout)

    def open(self, name: str, layout: Schema) -> None:
        """Load a collection, and first make its indexes if a crash left it without them."""
        if not {"point", "code"} & set(self.ask("list_indexes", name)):
            for field in layout.indexed:
                try:
                    self._create_index(name, field, "INVERTED")
                except Conflict as error:  # Milvus 2.3 has none, and scans the field.
                    logger.debug("%s", error)
            if layout.width:
                kind = "FLAT" if self.is_lite else self.index_type
                self._create_index(name, "point", kind, metric_type="IP", params={"nlist": LISTS})
            else:
                self._create_index(name, "code", "BIN_FLAT", metric_type="HAMMING")
        self.load(name)

    def load(self, name: str) -> None:
        """Have Milvus load a collection into memory, which it needs before any read."""
        with self._calling() as client:
            client.load_collection(name, timeout=CALL_SECONDS if self._lite else LOAD_SECONDS)

    def upsert(self, name: str, rows: Sequence[Row]) -> None:
        """Write rows in one request. Raises Unavailable unless Milvus took them all."""
        with self._calling(writes=True) as client:
            count = client.upsert(name, list(rows), timeout=CALL_SECONDS)["upsert_count"]
        if count != len(rows):
            raise self._unavailable(f"it took {count:,} of {len(rows):,} rows")

    def delete(self, name: str, keys: Sequence[str]) -> None:
        """Delete the rows with these primary keys."""
        for start in range(0, len(keys), BLOCK):
            with self._calling(writes=True) as client:
                client.delete(name, list(keys[start : start + BLOCK]), timeout=CALL_SECONDS)

    def query(
        self, name: str, where: str, fields: Sequence[str], level: str, limit: int = MAX_ROWS
    ) -> list[Row]:
        """Return the matching rows with the lowest primary keys, in that order."""
        options = {} if "count(*)" in fields else {"limit": limit}
        with self._calling() as client:
            rows = client.query(
                name, where, list(fields), READ_SECONDS, consistency_level=level, **options
            )
            return sorted(rows, key=lambda row: row.get("key", ""))

    def iterate(
        self, name: str, where: str, fields: Sequence[str], level: str, block: int = MAX_ROWS
    ) -> Iterator[list[Row]]:
        """Yield all matching rows in blocks, in the order of their primary keys."""
        # Start with a plain query, since an iterator takes no consistency level, and needs a second
        # to start on Milvus 2.3.
        first = self.query(name, where, fields, level, block)
        yield first
        if len(first) < block:
            return
        with self._calling() as client:
            rest = f'({where}) and key > "{first[-1]["key"]}"'
            blocks = client.query_iterator(
                name, block, filter=rest, output_fields=list(fields), timeout=CALL_SECONDS
            )
        with closing(blocks):
            while True:
                with self._calling():
                    rows = list(blocks.next())
                if not rows:
                    return
                yield rows

    def search(
        self, name: str, vector: Floats, where: str, field: str, level: str, limit: int, probes: int
    ) -> list[tuple[float, str, Any]]:
        """Return the dot product, key and `field` of the best rows. Ties come in any order."""
        params = {"metric_type": "IP", "params": {"nprobe": probes}}
        with self._calling() as client:
            pages = client.search(
                name,
                [vector],
                where,
                limit,
                [field],
                params,
                READ_SECONDS,
                anns_field="point",
                consistency_level=level,
            )
            return [
                (product, key, hit["entity"][field])
                for page in pages
                for product, key, hit in zip(page.distances, page.ids, page, strict=True)
            ]

    def close(self) -> None:
        """Disconnect, and stop keeping a Milvus Lite file's server alive."""
        self._disconnect(self._client)
        if self._file:
            self._file.release()

    @contextmanager
    def _calling(self, *, writes: bool = False) -> Iterator[Any]:
        """Lend the client, and turn its errors into ours."""
        import grpc

        client, began = None, time.monotonic()
        try:
            client = self._connected()
            with self._call_lock(writes=writes):
                yield client
        except (self._pymilvus.MilvusException, grpc.RpcError) as error:
            cause = _root_cause(error)
            if not isinstance(cause, grpc.RpcError):
                raise self._explain(cause) from None
            status = cause.code().name
            if status != "DEADLINE_EXCEEDED":
                self._disconnect(client)
            if time.monotonic() - began > PAUSE_SECONDS:
                self._paused_until = time.monotonic() + PAUSE_SECONDS
            raise self._unavailable(_CAUSES.get(status, status)) from None

    def _call_lock(self, *, writes: bool) -> AbstractContextManager[object]:
        return call_lock(self._lite, writes=writes) if self._lite else nullcontext()

    def _connected(self) -> Any:
        import grpc

        with self._connecting:
            if time.monotonic() < self._paused_until:
                raise self._unavailable(_CAUSES["DEADLINE_EXCEEDED"])
            if self._client is None:
                address = f"unix:{self._file.address()}" if self._file else self._uri
                client = self._pymilvus.MilvusClient(
                    address,
                    token=self._token,
                    timeout=QUICK_SECONDS,
                    dedicated=True,
                    grpc_options=_GRPC_OPTIONS,
                )
                try:
                    logger.debug("Milvus %s", client.get_server_version(timeout=QUICK_SECONDS))
                    self._lite = None
                except grpc.RpcError as error:
                    if error.code().name != "UNIMPLEMENTED":
                        client.close()
                        raise
                    self._lite = address
                self._client = client
            return self._client

    def _disconnect(self, client: Any) -> None:
        with self._connecting:
            if client is not None and client is self._client:
                self._client = None
                client.close()

    def _milvus_schema(self, client: Any, layout: Schema, description: str) -> Any:
        types, schema = self._pymilvus.DataType, client.create_schema(description=description)
        for position, (field, kind) in enumerate(layout.fields.items()):
            options = {"is_primary": position == 0, **_TYPES.get(kind, {})}
            if field in layout.on_disk:
                options["mmap_enabled"] = True
            if kind.endswith("[]"):
                schema.add_field(field, types.ARRAY, element_type=types[kind[:-2]], **options)
            else:
                schema.add_field(field, types[kind], **options)
        if layout.width:
            schema.add_field("point", types.FLOAT_VECTOR, dim=layout.width)
        else:
            schema.add_field("code", types.BINARY_VECTOR, dim=layout.bits)
        return schema

    def _create_index(self, name: str, field: str, kind: str, **options: Any) -> None:
        with self._calling(writes=True) as client:
            wanted = client.prepare_index_params()
            wanted.add_index(field, kind, field, **options)
            client.create_index(name, wanted, timeout=CALL_SECONDS, sync=False)

    def _explain(self, error: BaseException) -> SSMHError:
        message = getattr(error, "message", str(error))
        if getattr(error, "code", None) != _INVALID_PARAMETER and "index type" not in message:
            return self._unavailable(message)
        return Conflict(
            "milvus_refused",
            f"Milvus at {self._shown} runs, but refused a request ({self._tidy(message)}). "
            "Check its version and its limits against docs/milvus.md.",
        )

    def _unavailable(self, cause: str) -> Unavailable:
        return Unavailable(
            "milvus_unavailable",
            f"Milvus at {self._shown} is not available ({self._tidy(cause)}). Check that it runs, "
            "and SSMH_MILVUS_URI and SSMH_MILVUS_TOKEN. Then try again: ssmh needs no restart.",
        )

    def _tidy(self, cause: str) -> str:
        return " ".join(cause.replace(self._uri, self._shown).split())[:300]


def _import_quietly() -> ModuleType:
    """Keep pymilvus from reading a .env file, and from logging what it also raises."""
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    os.environ.setdefault("PYTHON_DOTENV_DISABLED", "1")
    pymilvus = import_extra("pymilvus", extra="milvus", purpose="SSMH_MILVUS_URI")
    for name in ("pymilvus", "pymilvus.milvus_client"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    return pymilvus


def _without_credentials(uri: str) -> str:
    with suppress(ValueError):
        parts = urlsplit(uri)
        if parts.scheme == "unix":
            return uri
        if parts.scheme in ("http", "https", "tcp") and parts.hostname and parts.port != 0:
            return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}"
    raise InvalidInput(  # It may hold a password, so it is not quoted.
        "invalid_setting",
        "SSMH_MILVUS_URI is neither an address such as http://127.0.0.1:19530 nor a Milvus Lite "
        "file such as ./milvus.db. Correct or unset it.",
    )


def _root_cause(error: BaseException) -> BaseException:
    while error.__cause__ not in (None, error):
        error = error.__cause__ or error
    return error
