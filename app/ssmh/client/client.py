"""The blocking client. Its methods are those of `AsyncClient`, run without an event loop."""

from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Mapping
from functools import wraps
from typing import Any, Concatenate, Literal, ParamSpec, Self, TypeVar

from ssmh import answers
from ssmh.client.async_client import AsyncClient, SearchOptions, TrainingOptions
from ssmh.client.connection import BlockingConnection, finish

__all__ = ["Client", "SearchOptions", "TrainingOptions"]

P = ParamSpec("P")
T = TypeVar("T")


class _Blocking(AsyncClient):
    _connection = BlockingConnection


def _blocking(
    method: Callable[Concatenate[AsyncClient, P], Awaitable[T]],
) -> Callable[Concatenate["Client", P], T]:
    @wraps(method)
    def run(self: "Client", /, *arguments: P.args, **options: P.kwargs) -> T:
        return finish(method(self._calls, *arguments, **options))

    return run


def _each(listed: AsyncIterator[T]) -> Iterator[T]:
    while item := finish(anext(listed, None)):
        yield item


class Client:
    """Speaks to a running service, and raises its errors as those of `ssmh.errors`.

    It works in `collection`, or else in `default`. `key` defaults to SSMH_API_KEY, then
    SSMH_READ_KEY. `timeout` is in seconds, for each attempt. A request that is safe to repeat is
    tried up to `retries` more times. Threads may share one.
    """

    def __init__(
        self,
        url: str = "http://127.0.0.1:8000",
        *,
        collection: str | None = None,
        key: str | None = None,
        timeout: float | None = 120,
        retries: int = 3,
    ) -> None:
        self._calls = _Blocking(
            url, collection=collection, key=key, timeout=timeout, retries=retries
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return repr(self._calls).removeprefix("Async")

    def items(
        self,
        *,
        page_size: int = 1000,
        order: Literal["id", "newest"] | None = None,
        filter: Mapping[str, Any] | None = None,
    ) -> Iterator[answers.Summary]:
        """Every item, by id unless told otherwise, fetched a page at a time."""
        return _each(self._calls.items(page_size=page_size, order=order, filter=filter))

    def trash(self, *, page_size: int = 1000) -> Iterator[answers.TrashedItem]:
        """Every item in the trash, the last to be deleted first."""
        return _each(self._calls.trash(page_size=page_size))

    close = _blocking(AsyncClient.close)
    search = _blocking(AsyncClient.search)
    search_many = _blocking(AsyncClient.search_many)
    similar = _blocking(AsyncClient.similar)
    search_combined = _blocking(AsyncClient.search_combined)
    encode = _blocking(AsyncClient.encode)
    annotate = _blocking(AsyncClient.annotate)
    tags = _blocking(AsyncClient.tags)
    index = _blocking(AsyncClient.index)
    item = _blocking(AsyncClient.item)
    thumbnail = _blocking(AsyncClient.thumbnail)
    original = _blocking(AsyncClient.original)
    download = _blocking(AsyncClient.download)
    duplicates = _blocking(AsyncClient.duplicates)
    patch = _blocking(AsyncClient.patch)
    tag = _blocking(AsyncClient.tag)
    rename_tag = _blocking(AsyncClient.rename_tag)
    update = _blocking(AsyncClient.update)
    count = _blocking(AsyncClient.count)
    delete = _blocking(AsyncClient.delete)
    delete_many = _blocking(AsyncClient.delete_many)
    restore = _blocking(AsyncClient.restore)
    empty_trash = _blocking(AsyncClient.empty_trash)
    library = _blocking(AsyncClient.library)
    review = _blocking(AsyncClient.review)
    stats = _blocking(AsyncClient.stats)
    models = _blocking(AsyncClient.models)
    train = _blocking(AsyncClient.train)
    activate = _blocking(AsyncClient.activate)
    release = _blocking(AsyncClient.release)
    tasks = _blocking(AsyncClient.tasks)
    task = _blocking(AsyncClient.task)
    wait = _blocking(AsyncClient.wait)
    create_collection = _blocking(AsyncClient.create_collection)
    collections = _blocking(AsyncClient.collections)
    describe_collection = _blocking(AsyncClient.describe_collection)
    delete_collection = _blocking(AsyncClient.delete_collection)
    create_key = _blocking(AsyncClient.create_key)
    keys = _blocking(AsyncClient.keys)
    revoke_key = _blocking(AsyncClient.revoke_key)
    healthy = _blocking(AsyncClient.healthy)
    ready = _blocking(AsyncClient.ready)
    metrics = _blocking(AsyncClient.metrics)
