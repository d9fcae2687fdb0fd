"""The calls made to Milvus. Each has a deadline, and each failure becomes `Unavailable`."""

import logging
import os
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from ssmh.errors import InvalidInput, Unavailable, import_extra
from ssmh.index.milvus.lite import LiteFile
from ssmh.settings import Settings

Row = dict[str, Any]

MAX_ROWS = 16_383  # Of a search or a query. A server allows one more than Milvus Lite does.
MAX_TEXT_BYTES = 65_535
MAX_ELEMENTS = 4096
REQUEST_BYTES = 32 << 20  # Half of what Milvus allows.
BLOCK = 1000
LITE_BLOCK = 100  # Its time to return array fields grows with the square of the rows.

CONNECT_SECONDS = 3
CALL_SECONDS = 120
LOAD_SECONDS = 20  # A server goes on loading after this, whereas Milvus Lite loads at each start.
PAUSE_SECONDS = 1  # After a call that got no answer, others fail at once instead of queueing up.

LISTS = 1024  # In each of Milvus's segments.
PROBES = 64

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
_GRPC_OPTIONS = {
    "grpc.use_local_subchannel_pool": 1,  # Or a new connection inherits the old one's back-off.
    "grpc.keepalive_time_ms": 300_000,  # Milvus Lite hangs up on more frequent pings.
}


class Layout(NamedTuple):
    """A collection's fields. Milvus demands a vector in each: ours is named `code`."""

    fields: dict[str, str]  # Name to type. The first is the primary key.
    bits: int
    indexed: tuple[str, ...] = ()
    on_disk: tuple[str, ...] = ()


class Connection:
    """Connects on first use, and again after a failure. Shared by threads."""

    def __init__(self, settings: Settings) -> None:
        self._pymilvus = _import_quietly()
        self._uri = uri = settings.milvus_uri or ""
        self._token = settings.milvus_token.get_secret_value() if settings.milvus_token else ""
        is_file = uri.endswith(".db") and "://" not in uri
        self._file = LiteFile(Path(uri)) if is_file else None
        self._shown = uri if is_file else _without_credentials(uri)
        self._client: Any = None
        self._connecting = threading.Lock()
        self._loaded: set[str] = set()
        self._paused_until = 0.0
        self.is_lite = False  # Known once a collection has been ensured.

    @property
    def block(self) -> int:
        """The rows to ask for at a time."""
        return LITE_BLOCK if self.is_lite else BLOCK

    def ensure(self, name: str, layout: Layout, *, create: bool = False) -> None:
        """Load a collection. With `create`, first make it, or finish one that is half made."""
        if name in self._loaded:
            return
        with self._calling() as client:
            if create:
                if not client.has_collection(name, timeout=CONNECT_SECONDS):
                    schema = self._schema(client, layout)
                    client.create_collection(
                        name, schema=schema, consistency_level="Strong", timeout=CALL_SECONDS
                    )
                self._create_indexes(client, name, layout)
            client.load_collection(name, timeout=CALL_SECONDS if self.is_lite else LOAD_SECONDS)
        self._loaded.add(name)

    def drop(self, name: str) -> None:
        self._loaded.discard(name)
        with self._calling() as client:
            client.drop_collection(name, timeout=CALL_SECONDS)

    def insert(self, name: str, rows: Sequence[Row]) -> None:
        with self._calling() as client:
            count = client.insert(name, list(rows), timeout=CALL_SECONDS)["insert_count"]
        if count != len(rows):
            raise self._unavailable(f"it took {count:,} of {len(rows):,} rows")

    def delete(self, name: str, where: str) -> None:
        with self._calling() as client:
            client.delete(name, filter=where, consistency_level="Strong", timeout=CALL_SECONDS)

    def query(
        self,
        name: str,
        where: str,
        fields: Sequence[str],
        limit: int = MAX_ROWS,
        seconds: float = CALL_SECONDS,
    ) -> list[Row]:
        """The matching rows with the lowest primary keys."""
        with self._calling() as client:
            return list(
                client.query(
                    name,
                    where,
                    list(fields),
                    limit=limit,
                    consistency_level="Strong",
                    timeout=seconds,
                )
            )

    def search(
        self, name: str, code: bytes, where: str, fields: Sequence[str], limit: int, *, exact: bool
    ) -> list[tuple[int, Row]]:
        """The nearest rows, each after its distance. Milvus cuts ties as it likes."""
        params = {"metric_type": "HAMMING", "params": {"nprobe": LISTS if exact else PROBES}}
        with self._calling() as client:
            pages = client.search(
                name,
                [code],
                where,
                limit,
                list(fields),
                params,
                anns_field="code",
                consistency_level="Strong",
                timeout=CALL_SECONDS,
            )
            return [(int(hit["distance"]), hit["entity"]) for page in pages for hit in page]

    def close(self) -> None:
        self._disconnect(self._client)
        if self._file:
            self._file.release()

    @contextmanager
    def _calling(self) -> Iterator[Any]:
        import grpc

        client, began = None, time.monotonic()
        try:
            client = self._connected()
            yield client
        except (self._pymilvus.MilvusException, grpc.RpcError) as error:
            self._loaded.clear()  # Perhaps somebody released or dropped a collection.
            cause = _root_cause(error)
            if not isinstance(cause, grpc.RpcError):
                raise self._unavailable(getattr(cause, "message", str(cause))) from None
            status = cause.code().name
            if status != "DEADLINE_EXCEEDED":
                self._disconnect(client)
            if time.monotonic() - began > PAUSE_SECONDS:
                self._paused_until = time.monotonic() + PAUSE_SECONDS
            raise self._unavailable(_CAUSES.get(status, status)) from None

    def _connected(self) -> Any:
        with self._connecting:
            if time.monotonic() < self._paused_until:
                raise self._unavailable(_CAUSES["DEADLINE_EXCEEDED"])
            if self._client is None:
                self._client = self._pymilvus.MilvusClient(
                    f"unix:{self._file.address()}" if self._file else self._uri,
                    token=self._token,
                    timeout=CONNECT_SECONDS,
                    dedicated=True,
                    grpc_options=_GRPC_OPTIONS,
                )
                self._client._handler._on_rpc_error = _give_up
            return self._client

    def _disconnect(self, client: Any) -> None:
        with self._connecting:
            if client is not None and client is self._client:
                self._client = None
                client.close()

    def _schema(self, client: Any, layout: Layout) -> Any:
        types, schema = self._pymilvus.DataType, client.create_schema()
        for position, (field, kind) in enumerate(layout.fields.items()):
            options = {"is_primary": position == 0, **_TYPES.get(kind, {})}
            if field in layout.on_disk:
                options["mmap_enabled"] = True
            if kind.endswith("[]"):
                schema.add_field(field, types.ARRAY, element_type=types[kind[:-2]], **options)
            else:
                schema.add_field(field, types[kind], **options)
        schema.add_field("code", types.BINARY_VECTOR, dim=layout.bits)
        return schema

    def _create_indexes(self, client: Any, name: str, layout: Layout) -> None:
        def create(field: str, kind: str, **options: Any) -> None:
            wanted = client.prepare_index_params()
            wanted.add_index(field, kind, field, **options)
            client.create_index(name, wanted, timeout=CALL_SECONDS, sync=False)

        for field in layout.indexed:
            create(field, "INVERTED")
        try:
            create("code", "BIN_IVF_FLAT", metric_type="HAMMING", params={"nlist": LISTS})
        except self._pymilvus.MilvusException as error:
            if "local mode" not in error.message:
                raise
            create("code", "BIN_FLAT", metric_type="HAMMING")  # All that Milvus Lite has.
            self.is_lite = True

    def _unavailable(self, cause: str) -> Unavailable:
        cause = " ".join(cause.replace(self._uri, self._shown).split())[:300]
        return Unavailable(
            "milvus_unavailable",
            f"Milvus at {self._shown} is not available ({cause}). Check that it runs, and "
            "SSMH_MILVUS_URI and SSMH_MILVUS_TOKEN. Then try again: ssmh needs no restart.",
        )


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


def _give_up(error: Exception) -> bool:
    """pymilvus asks this before it repeats a call, which it would do until the deadline."""
    raise error


def _root_cause(error: BaseException) -> BaseException:
    while error.__cause__ not in (None, error):
        error = error.__cause__ or error
    return error
