"""The Python client, which has a method for each route."""

import time
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any, Literal, Self, TypedDict, Unpack
from urllib.parse import quote

from ssmh import answers
from ssmh.client.batches import batches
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


class Client:
    """Speaks to a running service, and raises its errors as those of `ssmh.errors`.

    `key` defaults to SSMH_API_KEY, then SSMH_READ_KEY. `timeout` is in seconds, for each attempt.
    A request that is safe to repeat is tried up to `retries` more times. Threads may share one.
    """

    def __init__(
        self,
        url: str = "http://127.0.0.1:8000",
        *,
        key: str | None = None,
        timeout: float | None = 120,
        retries: int = 3,
    ) -> None:
        self._service = Connection(url, key, timeout, retries)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"Client({self._service.url!r})"

    def close(self) -> None:
        """Close the connections. Leaving a `with` block does so too."""
        self._service.close()

    def search(
        self, given: Given, *, modality: str | None = None, **options: Unpack[SearchOptions]
    ) -> answers.Hits:
        """Search with one input. Tags and sentences are "text" by default, and the rest "image"."""
        return self._with_input(answers.Hits, "search", given, modality, options)

    def search_many(
        self,
        queries: Iterable[Given],
        *,
        modality: str | None = None,
        **options: Unpack[SearchOptions],
    ) -> answers.BatchHits:
        """Search with many inputs of one modality, such as an array's rows, in one request."""
        if isinstance(queries, str | bytes | Mapping):
            raise InvalidInput("invalid_input", "The queries are one input. Pass a list of them.")
        inputs = [read_input(given, modality) for given in queries]
        usual = {modality} if modality else set(map(usual_modality, inputs)) or {TEXT}
        if len(usual) > 1:
            raise InvalidInput(
                "invalid_input", "The queries mix two modalities. Send a batch for each."
            )
        body = _json({**_fields(options), "queries": list(map(as_json, inputs))})
        path = f"/v1/search/{_segment(usual.pop())}/batch"
        return self._service.ask(answers.BatchHits, "POST", path, **body)

    def similar(self, id: str | int, **options: Unpack[SearchOptions]) -> answers.Hits:
        """Search with a stored item, which is left out of the hits."""
        path = f"{_item_path(id)}/similar"
        return self._service.ask(answers.Hits, "GET", path, params=_strings(options))

    def search_combined(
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
        examples = {"like": _examples(like, "like"), "unlike": _examples(unlike, "unlike")}
        body = _json({**_fields(options), **examples, "text": text})
        return self._service.ask(answers.Hits, "POST", "/v1/search", **body)

    def encode(self, given: Given, *, modality: str | None = None) -> answers.Code:
        """An input's binary code, in hexadecimal. `modality` defaults as in `search`."""
        return self._with_input(answers.Code, "encode", given, modality, {})

    def annotate(
        self, given: Given, *, modality: str | None = None, k: int = 10
    ) -> answers.Annotation:
        """An input's `k` likeliest labels and tags."""
        return self._with_input(answers.Annotation, "annotate", given, modality, {"k": k})

    def tags(self, prefix: str = "", *, k: int = 10) -> answers.Completions:
        """The most used tags that start with `prefix`."""
        params = _strings({"prefix": prefix, "k": k})
        return self._service.ask(answers.Completions, "GET", "/v1/tags", params=params)

    def index(
        self,
        items: Iterable[Item | Mapping[str, Any]],
        *,
        batch_size: int = 1000,
        keep_labels: bool | None = None,
        keep_edits: bool = False,
    ) -> answers.Indexed:
        """Add or replace items. A bad one fails alone, and is listed with its position.

        With `keep_labels`, an item that comes with no labels keeps those stored under its id. With
        `keep_edits`, people's edits stay: those to labels too, unless `keep_labels` is False.
        """
        report = answers.Indexed(indexed=0, failed=[])
        for batch in batches(items, batch_size):
            report["failed"] += batch.failed
            if not batch.lines:
                continue
            stored = self._service.ask(
                answers.Indexed,
                "POST",
                "/v1/items",
                params=_fields({"keep_labels": keep_labels, "keep_edits": keep_edits or None}),
                content=b"".join(batch.lines),
                headers={"Content-Type": "application/x-ndjson"},
            )
            report["indexed"] += stored["indexed"]
            if "replaced" in stored:
                report.setdefault("replaced", []).extend(stored["replaced"])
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
    ) -> Iterator[answers.Summary]:
        """Every item, by id unless told otherwise, fetched a page at a time."""
        params = _strings({"limit": page_size, "order": order, "filter": filter})
        while True:
            page = self._service.ask(answers.Page, "GET", "/v1/items", params=params)
            yield from page["items"]
            if page["next_cursor"] is None:
                return
            params["cursor"] = page["next_cursor"]

    def item(self, id: str | int) -> answers.StoredItem:
        """An item in full: its stored inputs, its code and its predicted labels."""
        return self._service.ask(answers.StoredItem, "GET", _item_path(id))

    def thumbnail(self, id: str | int) -> bytes:
        """A JPEG, for an item that was indexed from a picture."""
        return self._content(f"{_item_path(id)}/thumbnail", "image/jpeg")

    def original(self, id: str | int) -> bytes:
        """The picture's file, for an item that came from a synced folder."""
        return self._content(f"{_item_path(id)}/original", "image/")

    def patch(
        self,
        id: str | int,
        *,
        labels: Collection[str] | None = None,
        metadata: Mapping[str, Any] | None = None,
        tags: Collection[str] | None = None,
    ) -> answers.StoredItem:
        """Replace an item's labels, its metadata or its tags. An empty value clears them."""
        body = _json(_fields({"labels": labels, "metadata": metadata, "tags": tags}))
        return self._service.ask(answers.StoredItem, "PATCH", _item_path(id), **body)

    def tag(
        self, ids: Iterable[str | int], *, add: Collection[str] = (), remove: Collection[str] = ()
    ) -> answers.Tagged:
        """Add tags to items and remove tags from them. The next search knows a new one."""
        if isinstance(ids, str):
            raise InvalidInput("invalid_input", "The ids are one string. Pass a list of them.")
        body = _json({"ids": list(map(str, ids)), "add": add, "remove": remove})
        return self._service.ask(answers.Tagged, "POST", "/v1/items/tag", **body)

    def delete(self, id: str | int) -> None:
        """Remove an item for good, or raise NotFound. No file is touched."""
        response = self._service.send("DELETE", _item_path(id))
        if response.status_code != 204:
            raise self._service.unexpected_answer(response)

    def delete_many(
        self, ids: Iterable[str | int] | None = None, *, filter: Mapping[str, Any] | None = None
    ) -> answers.Deleted:
        """Delete these items, or all that a filter matches."""
        if isinstance(ids, str):
            raise InvalidInput("invalid_input", "The ids are one string. Pass a list of them.")
        body = _json(
            _fields({"ids": None if ids is None else list(map(str, ids)), "filter": filter})
        )
        return self._service.ask(answers.Deleted, "POST", "/v1/items/delete", **body)

    def library(self) -> answers.Library:
        """How reading the followed folder is going."""
        return self._service.ask(answers.Library, "GET", "/v1/library")

    def review(self, k: int = 20) -> answers.Review:
        """The unlabelled items most worth labelling next, with suggested labels."""
        return self._service.ask(answers.Review, "GET", "/v1/review", params={"k": k})

    def stats(self) -> answers.Stats:
        """The counts of items, by modality and by label, and the active model's version."""
        return self._service.ask(answers.Stats, "GET", "/v1/stats")

    def models(self) -> answers.Models:
        """Every stored model, oldest first, with its estimated quality."""
        return self._service.ask(answers.Models, "GET", "/v1/models")

    def train(self, *, wait: bool = True, **options: Unpack[TrainingOptions]) -> answers.Task:
        """Train on the stored items. The finished task's "model" is the version to `activate`."""
        return self._start("/v1/models", options, wait)

    def activate(self, version: str, *, wait: bool = True) -> answers.Task:
        """Re-encode the items with this model, and switch to it."""
        return self._start(f"/v1/models/{_segment(version)}/activate", {}, wait)

    def release(self) -> answers.Models:
        """Let automatic training replace the active model, which going back to it has held."""
        return self._service.ask(answers.Models, "POST", "/v1/models/release")

    def tasks(self) -> answers.Tasks:
        """The recent trainings and activations, oldest first."""
        return self._service.ask(answers.Tasks, "GET", "/v1/tasks")

    def task(self, id: str) -> answers.Task:
        """A task's present status and progress. Unlike `wait`, it returns at once."""
        return self._service.ask(answers.Task, "GET", f"/v1/tasks/{_segment(id)}")

    def wait(
        self, task: answers.Task | str, *, timeout: float | None = None, progress: Progress = silent
    ) -> answers.Task:
        """Wait for a task, and raise its error if it fails. Past `timeout`, it goes on running."""
        task_id, started = task if isinstance(task, str) else task["id"], time.monotonic()
        while True:
            now = self.task(task_id)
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
            time.sleep(POLL_SECONDS)

    def healthy(self) -> bool:
        """Whether the service answers at all."""
        return self._probe("/healthz")

    def ready(self) -> bool:
        """Whether searches work."""
        return self._probe("/readyz")

    def metrics(self) -> str:
        """The service's metrics, in Prometheus's text format."""
        return self._content("/metrics", "text/plain").decode(errors="replace")

    def _with_input(
        self,
        shape: type[Answer],
        route: str,
        given: Given,
        modality: str | None,
        options: Mapping[str, Any],
    ) -> Answer:
        read = read_input(given, modality)
        path = f"/v1/{route}/{_segment(modality or usual_modality(read))}"
        if isinstance(read, Picture):
            name = "upload" if read == Picture(read.source) else _unicode(read.name)
            files = {"file": (name, read.source)}
            return self._service.ask(shape, "POST", path, files=files, data=_strings(options))
        return self._service.ask(shape, "POST", path, **_json(_fields(read | dict(options))))

    def _start(self, path: str, body: Mapping[str, Any], wait: bool) -> answers.Task:
        task = self._service.ask(answers.Task, "POST", path, repeatable=False, **_json(body))
        return self.wait(task) if wait else task

    def _content(self, path: str, media_type: str) -> bytes:
        response = self._service.send("GET", path)
        if not response.headers.get("content-type", "").startswith(media_type):
            raise self._service.unexpected_answer(response)
        return response.content

    def _probe(self, path: str) -> bool:
        try:
            self._service.ask(answers.Status, "GET", path, retry=False)
        except Unavailable:
            return False
        return True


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
