"""The client's methods, one for each route. `Client` runs these same ones without an event loop."""

import os
import time
from collections.abc import AsyncIterable, AsyncIterator, Collection, Iterable, Iterator, Mapping
from itertools import islice
from pathlib import Path
from typing import Any, Literal, Self, TypedDict, Unpack
from urllib.parse import quote
from zipfile import ZipFile

from ssmh import answers
from ssmh.client.batches import batches, spelled_id
from ssmh.client.connection import Answer, Connection
from ssmh.client.inputs import (
    Given,
    Json,
    as_json,
    dumps,
    dumps_keeping_nan,
    read_input,
    usual_modality,
)
from ssmh.errors import Conflict, InvalidInput, Unavailable
from ssmh.files import staged
from ssmh.items import TEXT, Item, Picture
from ssmh.progress import Progress, silent

POLL_SECONDS = 0.2


class SearchOptions(TypedDict, total=False):
    """A search's options. One that is left out, or None, takes the service's default."""

    k: int
    offset: int
    target: str | None
    filter: Mapping[str, Any] | None
    rescore: bool
    exact: bool
    max_distance: int | None
    carried: Literal["first", "only", "skip"]
    only_matches: bool
    order: Literal["score", "newest", "oldest"]
    literal: bool
    metric: Literal["learned", "cosine"]
    facets: Collection[str] | None
    group_by: str | None
    copies: bool


class TrainingOptions(TypedDict, total=False):
    """What is left out stays as in the active model. None clears `tag_weight` or `tag_pca`."""

    bits: int
    solver: Literal["closed-form", "paper"]
    tag_weight: float | None
    seed: int
    image_features: Literal[
        "colour-gist", "gist", "dinov2", "dinov2-int8", "clip", "siglip", "siglip2"
    ]
    text_features: Literal["tags", "minilm", "multilingual"]
    min_tag_count: int
    tag_pca: int | None


class AsyncClient:
    """Speaks to a running service, and raises its errors as those of `ssmh.errors`.

    It works in `collection`, or else in `default`. `key` defaults to SSMH_API_KEY, then
    SSMH_READ_KEY. `timeout` is in seconds, for each attempt. A request that is safe to repeat is
    tried up to `retries` more times. Tasks may share one.
    """

    _connection = Connection

    def __init__(
        self,
        url: str = "http://127.0.0.1:8000",
        *,
        collection: str | None = None,
        key: str | None = None,
        timeout: float | None = 120,
        retries: int = 3,
    ) -> None:
        self._service = self._connection(url, key, timeout, retries)
        self.collection = collection

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    def __repr__(self) -> str:
        named = "" if self.collection is None else f", collection={self.collection!r}"
        return f"AsyncClient({self._service.url!r}{named})"

    async def close(self) -> None:
        """Close the connections. Leaving a `with` block does so too."""
        await self._service.close()

    async def search(
        self, given: Given, *, modality: str | None = None, **options: Unpack[SearchOptions]
    ) -> answers.Hits:
        """Search with one input. Tags and sentences are "text" by default, and the rest "image"."""
        return await self._with_input(answers.Hits, "search", given, modality, options)

    async def search_many(
        self,
        queries: Iterable[Given],
        *,
        modality: str | None = None,
        **options: Unpack[SearchOptions],
    ) -> answers.BatchHits:
        """Search with many inputs of one modality, such as an array's rows, in one request."""
        if isinstance(queries, str | bytes | Mapping):
            raise InvalidInput("invalid_input", "The queries are one input. Pass a list of them.")
        inputs = await self._service.compute(lambda: [read_input(q, modality) for q in queries])
        usual = {modality} if modality else set(map(usual_modality, inputs)) or {TEXT}
        if len(usual) > 1:
            raise InvalidInput(
                "invalid_input", "The queries mix two modalities. Send a batch for each."
            )
        body = _json({**_fields(options), "queries": list(map(as_json, inputs))})
        path = f"/v1/search/{_segment(usual.pop())}/batch"
        return await self._ask(answers.BatchHits, "POST", path, **body)

    async def similar(self, id: str | int, **options: Unpack[SearchOptions]) -> answers.Hits:
        """Search with a stored item, which is left out of the hits."""
        path = f"{_item_path(id)}/similar"
        return await self._ask(answers.Hits, "GET", path, params=_strings(options))

    async def search_combined(
        self,
        text: str = "",
        *,
        like: Iterable[Given] = (),
        unlike: Iterable[Given] = (),
        **options: Unpack[SearchOptions],
    ) -> answers.Hits:
        """Search with examples and words together. Stored examples are left out of the hits.

        An example is a hit, anything else with a stored item's "id", or an input as in `search`.
        """
        given = {"like": like, "unlike": unlike}.items()
        examples = {name: await self._service.compute(_examples, own, name) for name, own in given}
        body = _json({**_fields(options), **examples, "text": text})
        return await self._ask(answers.Hits, "POST", "/v1/search", **body)

    async def encode(self, given: Given, *, modality: str | None = None) -> answers.Code:
        """An input's binary code, in hexadecimal. `modality` defaults as in `search`."""
        return await self._with_input(answers.Code, "encode", given, modality, {})

    async def annotate(
        self, given: Given, *, modality: str | None = None, k: int = 10
    ) -> answers.Annotation:
        """An input's `k` likeliest labels and tags."""
        return await self._with_input(answers.Annotation, "annotate", given, modality, {"k": k})

    async def tags(self, prefix: str = "", *, k: int = 10) -> answers.Completions:
        """The most used tags that start with `prefix`."""
        params = _strings({"prefix": prefix, "k": k})
        return await self._ask(answers.Completions, "GET", "/v1/tags", params=params)

    async def index(
        self,
        items: Iterable[Item | Mapping[str, Any]] | AsyncIterable[Item | Mapping[str, Any]],
        *,
        batch_size: int = 1000,
        keep_labels: bool | None = None,
        keep_edits: bool = False,
        keep_originals: bool = False,
    ) -> answers.Indexed:
        """Add or replace items. A bad one fails alone, and is listed with its position.

        With `keep_labels`, an item that comes with no labels keeps those stored under its id. With
        `keep_edits`, people's edits stay: those to labels too, unless `keep_labels` is False. With
        `keep_originals`, pictures' files are kept, and one that is there only adds to its item.
        """
        kept = {"keep_edits": keep_edits or None, "keep_originals": keep_originals or None}
        report = answers.Indexed(indexed=0, failed=[])
        made = batches(self._service.blocking(items), batch_size)
        while batch := await self._service.compute(next, made, None):
            report["failed"] += batch.failed
            if not batch.lines:
                continue
            stored = await self._ask(
                answers.Indexed,
                "POST",
                "/v1/items",
                params=_fields({"keep_labels": keep_labels, **kept}),
                content=b"".join(batch.lines),
                headers={"Content-Type": "application/x-ndjson"},
            )
            report["indexed"] += stored["indexed"]
            if "replaced" in stored:
                report.setdefault("replaced", []).extend(stored["replaced"])
            if "twins" in stored:
                report.setdefault("twins", {}).update(stored["twins"])
            for failure in stored["failed"]:
                report["failed"].append(
                    {**failure, "position": batch.positions[failure["position"]]}
                )
        report["failed"].sort(key=lambda failure: failure["position"])
        return report

    def items(
        self,
        *,
        page_size: int = 1000,
        order: Literal["id", "newest"] | None = None,
        filter: Mapping[str, Any] | None = None,
    ) -> AsyncIterator[answers.Summary]:
        """Every item, by id unless told otherwise, fetched a page at a time."""
        params = _strings({"limit": page_size, "order": order, "filter": filter})
        return self._listed(answers.Page, "/v1/items", params)

    async def item(self, id: str | int) -> answers.StoredItem:
        """An item in full: its stored inputs, its code and its predicted labels."""
        return await self._ask(answers.StoredItem, "GET", _item_path(id))

    async def thumbnail(self, id: str | int, at: float | None = None) -> bytes:
        """A JPEG, for an item that was indexed from a picture, or of a video `at` this second."""
        moment = f"?at={at:f}" if at else ""
        return await self._content(f"{_item_path(id)}/thumbnail{moment}", "image/jpeg")

    async def original(self, id: str | int) -> bytes:
        """The picture's file, if it came from a synced folder or was kept at its upload."""
        return await self._content(f"{_item_path(id)}/original", ("image/", "video/"))

    async def download(self, ids: Iterable[str | int], path: str | os.PathLike[str]) -> list[str]:
        """Save the items' originals as a zip, and return a line for each that could not be had."""
        route, body = self._path("/v1/items/download"), _json({"ids": _ids(ids)})
        with staged(Path(path)) as unfinished:
            response = await self._service.send("POST", route, into=unfinished, **body)
            if response.headers.get("content-type") != "application/zip":
                raise self._service.unexpected_answer(response)
        return await self._service.compute(_missing_from, path)

    async def duplicates(self) -> answers.Duplicates:
        """The groups of copies of one picture, each with its best copy first."""
        return await self._ask(answers.Duplicates, "GET", "/v1/duplicates")

    async def patch(
        self,
        id: str | int,
        *,
        labels: Collection[str] | None = None,
        metadata: Mapping[str, Any] | None = None,
        tags: Collection[str] | None = None,
    ) -> answers.StoredItem:
        """Replace an item's labels, its metadata or its tags. An empty value clears them."""
        body = _json(_fields({"labels": labels, "metadata": metadata, "tags": tags}))
        return await self._ask(answers.StoredItem, "PATCH", _item_path(id), **body)

    async def tag(
        self, ids: Iterable[str | int], *, add: Collection[str] = (), remove: Collection[str] = ()
    ) -> answers.Tagged:
        """Add tags to items and remove tags from them. The next search knows a new one."""
        body = _json({"ids": _ids(ids), "add": add, "remove": remove})
        return await self._ask(answers.Tagged, "POST", "/v1/items/tag", **body)

    async def rename_tag(self, old: str, new: str | None) -> answers.Tagged:
        """Rename a tag on every item, or merge it into another. None removes it."""
        body = _json({"from": old, "to": new})
        return await self._ask(answers.Tagged, "POST", "/v1/tags/rename", **body)

    async def update(
        self,
        items: Iterable[Mapping[str, Any]] | AsyncIterable[Mapping[str, Any]],
        *,
        batch_size: int = 2000,
    ) -> answers.Tagged:
        """Change only what is given of each item. A bad one fails alone.

        Each has an "id", and any of "metadata" (a merge patch, in which None removes a key),
        "add_labels", "remove_labels" and "text".
        """
        if isinstance(items, Mapping | str):
            raise InvalidInput("invalid_item", "The items are one update. Pass a list of them.")
        report, start = answers.Tagged(changed=[], failed=[]), 0
        rest = iter(self._service.blocking(items))
        while batch := await self._service.compute(_updates, rest, batch_size):
            body = _json({"items": batch})
            done = await self._ask(answers.Tagged, "POST", "/v1/items/update", **body)
            report["changed"] += done["changed"]
            report["failed"] += [{**f, "position": start + f["position"]} for f in done["failed"]]
            start += len(batch)
        return report

    async def count(self, filter: Mapping[str, Any] | None = None) -> answers.Count:
        """Count the items that a filter matches, or all."""
        body = _json(_fields({"filter": filter}))
        return await self._ask(answers.Count, "POST", "/v1/items/count", **body)

    async def delete(self, id: str | int) -> None:
        """Remove an item for good, or raise NotFound. No file is touched."""
        await self._delete(self._path(_item_path(id)))

    async def delete_many(
        self,
        ids: Iterable[str | int] | None = None,
        *,
        filter: Mapping[str, Any] | None = None,
        trash: bool = False,
    ) -> answers.Deleted:
        """Delete these items, or all that a filter matches. It is final, unless `trash`."""
        named = None if ids is None else _ids(ids)
        body = _json(_fields({"ids": named, "filter": filter, "trash": trash or None}))
        return await self._ask(answers.Deleted, "POST", "/v1/items/delete", **body)

    def trash(self, *, page_size: int = 1000) -> AsyncIterator[answers.TrashedItem]:
        """Every item in the trash, the last to be deleted first."""
        return self._listed(answers.Trash, "/v1/trash", _strings({"limit": page_size}))

    async def restore(self, ids: Iterable[str | int]) -> answers.Restored:
        """Bring items back from the trash. One that cannot come back fails alone."""
        body = _json({"ids": _ids(ids)})
        return await self._ask(answers.Restored, "POST", "/v1/trash/restore", **body)

    async def empty_trash(self) -> answers.Deleted:
        """Delete all that is in the trash, for good."""
        return await self._ask(answers.Deleted, "DELETE", "/v1/trash")

    async def library(self) -> answers.Library:
        """How reading the followed folder is going."""
        return await self._ask(answers.Library, "GET", "/v1/library")

    async def review(self, k: int = 20) -> answers.Review:
        """The unlabelled items most worth labelling next, with suggested labels."""
        return await self._ask(answers.Review, "GET", "/v1/review", params={"k": k})

    async def stats(self) -> answers.Stats:
        """The counts of items, by modality and by label, and the active model's version."""
        return await self._ask(answers.Stats, "GET", "/v1/stats")

    async def models(self) -> answers.Models:
        """Every stored model, oldest first, with its estimated quality."""
        return await self._ask(answers.Models, "GET", "/v1/models")

    async def train(self, *, wait: bool = True, **options: Unpack[TrainingOptions]) -> answers.Task:
        """Train on the stored items. The finished task's "model" is the version to `activate`."""
        return await self._start("/v1/models", options, wait)

    async def activate(self, version: str, *, wait: bool = True) -> answers.Task:
        """Re-encode the items with this model, and switch to it."""
        return await self._start(f"/v1/models/{_segment(version)}/activate", {}, wait)

    async def release(self) -> answers.Models:
        """Let automatic training replace the active model, which going back to it has held."""
        return await self._ask(answers.Models, "POST", "/v1/models/release")

    async def tasks(self) -> answers.Tasks:
        """The recent trainings and activations, oldest first."""
        return await self._ask(answers.Tasks, "GET", "/v1/tasks")

    async def task(self, id: str) -> answers.Task:
        """A task's present status and progress. Unlike `wait`, it returns at once."""
        return await self._ask(answers.Task, "GET", f"/v1/tasks/{_segment(id)}")

    async def wait(
        self, task: answers.Task | str, *, timeout: float | None = None, progress: Progress = silent
    ) -> answers.Task:
        """Wait for a task, and raise its error if it fails. Past `timeout`, it goes on running."""
        task_id, started = task if isinstance(task, str) else task["id"], time.monotonic()
        while True:
            now = await self.task(task_id)
            progress(now["stage"], round(100 * now["progress"]), 100)
            if now["status"] == "succeeded":
                return now
            if error := now["error"]:
                raise Conflict(**error)
            if timeout is not None and time.monotonic() - started >= timeout:
                raise Unavailable(
                    "timeout",
                    f"Task {task_id} is still {now['status']} after {timeout:g} seconds. "
                    "It goes on, so wait for it again.",
                )
            await self._service.sleep(POLL_SECONDS)

    async def create_collection(
        self,
        name: str | None = None,
        *,
        image_features: str | None = None,
        dimensions: Mapping[str, int] | None = None,
        same_space: bool = False,
    ) -> answers.Collection:
        """Create a collection, by default the client's own. It is safe to repeat.

        Give the network that reads its pictures, or else the `dimensions` of your own vectors.
        """
        inputs = {"image_features": image_features, "dimensions": dimensions}
        body = _json(_fields(inputs | {"same_space": same_space or None}))
        return await self._service.ask(answers.Collection, "PUT", self._own_path(name), **body)

    async def collections(self) -> answers.Collections:
        """The collections that the key opens, with their sizes."""
        return await self._service.ask(answers.Collections, "GET", "/v1/collections")

    async def describe_collection(self, name: str | None = None) -> answers.Collection:
        """A collection's size and what it was created for, by default the client's own."""
        return await self._service.ask(answers.Collection, "GET", self._own_path(name))

    async def delete_collection(self, name: str) -> None:
        """Remove a collection with its items, models and keys, for good."""
        await self._delete(self._own_path(name))

    async def create_key(self, *, read_only: bool = False) -> answers.NewKey:
        """Make a key that opens only this collection. It cannot be shown again."""
        path, body = f"{self._own_path()}/keys", _json({"read_only": read_only})
        return await self._service.ask(answers.NewKey, "POST", path, repeatable=False, **body)

    async def keys(self) -> answers.Keys:
        """The ids of this collection's keys."""
        return await self._service.ask(answers.Keys, "GET", f"{self._own_path()}/keys")

    async def revoke_key(self, id: str) -> None:
        """Revoke one of this collection's keys by its id."""
        await self._delete(f"{self._own_path()}/keys/{_segment(id)}")

    async def healthy(self) -> bool:
        """Whether the service answers at all."""
        return await self._probe("/healthz")

    async def ready(self) -> bool:
        """Whether searches work."""
        return await self._probe("/readyz")

    async def metrics(self) -> str:
        """The service's metrics, in Prometheus's text format."""
        return (await self._content("/metrics", "text/plain")).decode(errors="replace")

    def _own_path(self, name: str | None = None) -> str:
        named = next(each for each in (name, self.collection, "default") if each is not None)
        return f"/v1/collections/{_segment(named or ' ')}"  # An empty name is refused, not dropped.

    def _path(self, path: str) -> str:
        is_inside = self.collection is not None and path.startswith("/v1/")
        return self._own_path() + path.removeprefix("/v1") if is_inside else path

    async def _ask(self, shape: type[Answer], method: str, path: str, **request: Any) -> Answer:
        return await self._service.ask(shape, method, self._path(path), **request)

    async def _listed(
        self, shape: type[answers.Page | answers.Trash], path: str, params: dict[str, str]
    ) -> AsyncIterator[Any]:
        while True:
            page = await self._ask(shape, "GET", path, params=params)
            for item in page["items"]:
                yield item
            if page["next_cursor"] is None:
                return
            params["cursor"] = page["next_cursor"]

    async def _delete(self, path: str) -> None:
        response = await self._service.send("DELETE", path)
        if response.status_code != 204:
            raise self._service.unexpected_answer(response)

    async def _with_input(
        self,
        shape: type[Answer],
        route: str,
        given: Given,
        modality: str | None,
        options: Mapping[str, Any],
    ) -> Answer:
        read = await self._service.compute(read_input, given, modality)
        path = f"/v1/{route}/{_segment(modality or usual_modality(read))}"
        if isinstance(read, Picture):
            name = "upload" if read == Picture(read.source) else _unicode(read.name)
            files = {"file": (name, read.source)}
            return await self._ask(shape, "POST", path, files=files, data=_strings(options))
        return await self._ask(shape, "POST", path, **_json(_fields(read | dict(options))))

    async def _start(self, path: str, body: Mapping[str, Any], wait: bool) -> answers.Task:
        task = await self._ask(answers.Task, "POST", path, repeatable=False, **_json(body))
        return await self.wait(task) if wait else task

    async def _content(self, path: str, media_type: str | tuple[str, ...]) -> bytes:
        response = await self._service.send("GET", self._path(path))
        if not response.headers.get("content-type", "").startswith(media_type):
            raise self._service.unexpected_answer(response)
        return response.content

    async def _probe(self, path: str) -> bool:
        try:
            await self._ask(answers.Status, "GET", path, retry=False)
        except Unavailable:
            return False
        return True


def _ids(ids: Iterable[str | int]) -> list[str]:
    if isinstance(ids, str):
        raise InvalidInput("invalid_input", "The ids are one string. Pass a list of them.")
    return list(map(str, ids))


def _missing_from(path: str | os.PathLike[str]) -> list[str]:
    with ZipFile(path) as archive:
        is_listed = answers.MISSING in archive.namelist()
        return archive.read(answers.MISSING).decode().splitlines() if is_listed else []


def _item_path(item_id: str | int) -> str:
    return f"/v1/items/{_segment(item_id)}"


def _segment(name: object) -> str:
    """Percent-encode a name as one segment of a path."""
    encoded = quote(str(name), safe="", errors="surrogatepass")
    # A bare "." or ".." would be resolved as a relative path.
    return encoded if encoded.strip(".") else encoded.replace(".", "%2E")


def _fields(options: Mapping[str, Any]) -> Json:
    return {
        name: dumps_keeping_nan(value) if name in ("filter", "metadata") else value
        for name, value in options.items()
        if value is not None
    }


def _json(body: Mapping[str, Any]) -> Json:
    return {"content": dumps(body), "headers": {"Content-Type": "application/json"}}


def _strings(options: Mapping[str, Any]) -> dict[str, str]:
    """Options for a query string or a form."""
    return {
        name: _unicode(value) if isinstance(value, str) else dumps(value).decode()
        for name, value in _fields(options).items()
    }


def _unicode(text: str) -> str:
    """Replace the bytes that are not text, as a file's name or a command's argument may hold."""
    return text.encode(errors="replace").decode()


def _updates(items: Iterator[Mapping[str, Any]], count: int) -> list[Any]:
    return [
        _fields({**each, "id": spelled_id(each.get("id"))}) if isinstance(each, Mapping) else each
        for each in islice(items, count)
    ]


def _examples(given: Iterable[Given], name: str) -> list[Json]:
    if isinstance(given, str | bytes | Mapping):
        raise InvalidInput("invalid_input", f"{name} is one example. Pass a list of them.")
    entries: list[Json] = []
    for each in given:
        if isinstance(each, Mapping) and isinstance(each.get("id"), str):
            entries.append({"id": each["id"]})
        else:
            read = read_input(each, None)
            entries.append({usual_modality(read): as_json(read)})
    return entries
