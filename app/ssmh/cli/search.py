"""`ssmh search`."""

import os
import sys
import time
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple
from urllib.parse import unquote_to_bytes

from typer import Argument, Option

from ssmh.cli import options
from ssmh.cli.console import note, print_json, print_table, printable
from ssmh.errors import InvalidInput, NotFound, brief

if TYPE_CHECKING:
    from ssmh.answers import Hits, StoredItem
    from ssmh.items import Input
    from ssmh.settings import Settings

_PAGE = 1000  # Hits in one request for all the matches.
_CHOICES = {
    "carried": ("first", "only", "skip"),
    "order": ("score", "newest", "oldest"),
    "metric": ("learned", "cosine"),
}


class _Query(NamedTuple):
    inputs: list[tuple[str, "Input"]]  # Each with its modality.
    like: list[str]
    unlike: list[str]

    @property
    def is_single(self) -> bool:
        return len(self.inputs) == 1 and not self.like and not self.unlike


def search(
    words: Annotated[
        list[str] | None, Argument(metavar="[WORDS]...", help="What to find, as with --text.")
    ] = None,
    tags: Annotated[
        str | None,
        Option(metavar="A,B", help="Search by tags. With a minus, a tag is unwanted: sky,-city."),
    ] = None,
    text: Annotated[str | None, Option(help="Search by a sentence.")] = None,
    image: Annotated[Path | None, Option(metavar="FILE", help="Search by a picture.")] = None,
    k: Annotated[
        int | None, Option("-k", min=1, help="How many hits: 10, or with --paths all.")
    ] = None,
    target: Annotated[
        str | None, Option(help="The modality to search; by default the other.")
    ] = None,
    filter: options.Filter = None,
    carried: Annotated[
        str | None,
        Option(help="Where items that have the words go: first (the default), only or skip."),
    ] = None,
    like: Annotated[
        list[str] | None,
        Option(metavar="ID", help="An item that hits should resemble. Repeatable."),
    ] = None,
    unlike: Annotated[
        list[str] | None, Option(metavar="ID", help="One that they should not. Repeatable.")
    ] = None,
    only_matches: Annotated[
        bool, Option("--only-matches", help="Leave out the hits that are merely the nearest.")
    ] = False,
    order: Annotated[
        str | None, Option(help="score (the default), or the matches by date: newest or oldest.")
    ] = None,
    literal: Annotated[bool, Option("--literal", help="Read no dates from the text.")] = False,
    metric: Annotated[
        str | None, Option(help="learned (the default), or cosine for the plain features.")
    ] = None,
    facet: Annotated[
        list[str] | None, Option(metavar="KEY", help="Count the matches by its values. Repeatable.")
    ] = None,
    group_by: Annotated[
        str | None, Option(metavar="KEY", help="Give only the best hit for each of its values.")
    ] = None,
    copies: Annotated[
        bool, Option("--copies", help="Give every copy of a picture as a hit of its own.")
    ] = False,
    paths: Annotated[
        bool, Option("--paths", help="Print only the absolute paths of the matches, copies too.")
    ] = False,
    null: Annotated[
        bool, Option("-0", "--null", help="End each path with a zero byte, for `xargs -0`.")
    ] = False,
    url: options.Url = None,
    as_json: options.AsJson = False,
    *,
    place: options.Place,
) -> None:
    """Search the items by tags, a sentence, a picture or other items, or by several of these."""
    from ssmh.item_json import parse_json

    if (paths and as_json) or (null and not paths):
        cause = "--paths prints no JSON" if paths else "-0 separates paths"
        raise InvalidInput("invalid_option", f"{cause}. Give --paths, --paths -0 or --json.")
    text = " ".join([*words, text or ""]).strip() if words else text
    query = _Query(_inputs(tags, text, image), like or [], unlike or [])
    if not query.inputs and not like:
        raise InvalidInput("empty_query", "Give words, --tags, --text, --image or --like.")
    conditions = parse_json(filter.encode(errors="replace"), "--filter") if filter else None
    asked: dict[str, Any] = {"k": k if paths else k or 10, "target": target, "filter": conditions}
    chosen = {"carried": carried, "order": order, "metric": metric}
    for name, value in chosen.items():
        if value is not None and value not in _CHOICES[name]:
            *others, last = _CHOICES[name]
            remedy = f"Give {', '.join(others)} or {last}."
            raise InvalidInput("invalid_option", f"--{name} is {brief(value)}. {remedy}")
    # What is not set is not sent, so that a service of an earlier release still answers.
    optional: dict[str, Any] = {**chosen, "only_matches": only_matches, "literal": literal}
    optional |= {"facets": facet, "group_by": group_by, "copies": copies}
    optional |= {"only_matches": paths, "copies": paths} if paths else {}
    asked |= {name: value for name, value in optional.items() if value}
    if url:
        result = _through(url, place.collection, query, asked, paths=paths)
    else:
        result = _locally(place.settings(), query, asked, paths=paths)
    if as_json:
        print_json(result)
        return
    for tag in result["unknown_tags"]:
        near = result["suggestions"].get(tag)
        note(f"Unknown tag: {tag}" + (f" (did you mean {', '.join(near)}?)" if near else ""))
    for word, others in result.get("read_as", {}).items():
        note(f"Read {word} as: {', '.join(others)}")
    if taken := result.get("understood", {}).get("taken"):
        ends = {"gte": "from", "lt": "before"}
        note(f"Taken {' and '.join(f'{ends[name]} {day}' for name, day in taken.items())}.")
    if paths:
        _print_paths(result["paths"], b"\0" if null else b"\n")
    elif result["hits"] or only_matches or order or taken:
        _show(result)
    else:
        own = query.inputs[0][0] if query.inputs else "image"
        note(f"No hits. Index some items, or search their own kind with --target {own}.")


def _show(result: Mapping[str, Any]) -> None:
    if (count := result.get("match_count")) is not None:
        told = f"{'About ' * (count > 1000)}{count:,} {'match' if count == 1 else 'matches'}."
        note(
            told if count else "Nothing matches." + " These are the nearest." * bool(result["hits"])
        )
    rows = [
        (
            hit["id"],
            f"{hit['score']:.3f}",
            hit["distance"],
            *map(", ".join, (hit["labels"], hit["tags"], hit.get("matched", ()))),
            {True: "yes", False: "no", None: ""}[hit.get("match")],
        )
        for hit in result["hits"]
    ]
    if rows:
        print_table(("id", "score", "distance", "labels", "tags", "matched", "match"), rows)
    for key, counts in result.get("facets", {}).items():
        note(f"{key}: {', '.join(f'{value} ({n:,})' for value, n in counts.items()) or 'none'}")


def _print_paths(paths: list[bytes], end: bytes) -> None:
    """Write the names' own bytes, unless they go to a terminal."""
    for path in filter(None, paths):
        shown = os.fsencode(printable(os.fsdecode(path))) if sys.stdout.isatty() else path
        sys.stdout.buffer.write(shown + end)
    sys.stdout.buffer.flush()
    if not paths:
        note("Nothing matches.")
    elif lacking := paths.count(b""):
        note(
            f"{lacking:,} of the {len(paths):,} matches have no path. They came from no file, or "
            "the key is not SSMH_API_KEY."
        )


def _inputs(tags: str | None, text: str | None, image: Path | None) -> list[tuple[str, "Input"]]:
    from ssmh.items import IMAGE, TEXT, Picture, words_input

    inputs: list[tuple[str, Input]] = []
    if image is not None:
        if not image.is_file():
            raise NotFound("missing_file", f"There is no file {image}. Check the path.")
        inputs.append((IMAGE, Picture(image.read_bytes(), str(image))))
    if tags is not None or text is not None:
        names = map(str.strip, tags.replace(";", ",").split(",")) if tags is not None else ()
        inputs.append(
            (TEXT, words_input(dict.fromkeys(names, 1.0), [] if text is None else [text]))
        )
    return inputs


def _locally(
    settings: "Settings", query: _Query, asked: dict[str, Any], *, paths: bool
) -> Mapping[str, Any]:
    from ssmh.service import open_existing
    from ssmh.service.files.paths import path_of
    from ssmh.service.searching import search as searching
    from ssmh.service.searching.grouping import MAX_GROUPS

    if paths:  # The limit on hits protects a service.
        settings = settings.model_copy(update={"max_results": sys.maxsize})
    with open_existing(settings) as catalog:
        chosen = searching.SearchOptions(**asked)
        chosen.k = chosen.k or (MAX_GROUPS if chosen.group_by else catalog.index.size() or 1)
        started = time.perf_counter()
        if query.is_single:
            result = searching.search(catalog, *query.inputs[0], chosen)
        else:
            result = searching.combined(
                catalog, [*query.inputs, *query.like], query.unlike, "", chosen
            )
        if paths:
            found = (path_of(catalog, hit["id"]) for hit in result["hits"])
            return {**result, "paths": [os.fsencode(path or "") for path in found]}
        return result | {"took_ms": round(1e3 * (time.perf_counter() - started), 3)}


def _through(
    url: str, collection: str | None, query: _Query, asked: dict[str, Any], *, paths: bool
) -> Mapping[str, Any]:
    from ssmh.client import Client

    def ask(**more: Any) -> "Hits":
        if query.is_single:
            [(modality, given)] = query.inputs
            return client.search(given, modality=modality, **asked | more)
        like = [*(given for _, given in query.inputs), *({"id": each} for each in query.like)]
        unlike = [{"id": each} for each in query.unlike]
        return client.search_combined(like=like, unlike=unlike, **asked | more)

    with Client(url, collection=collection) as client:
        result = ask(k=asked["k"] or _PAGE)
        hits = page = result["hits"]
        while not asked["k"] and len(page) == _PAGE:
            hits = hits + (page := ask(k=_PAGE, offset=len(hits))["hits"])
        if paths:
            return {**result, "paths": [_path_in(client.item(hit["id"])) for hit in hits]}
        return result


def _path_in(item: "StoredItem") -> bytes:
    if uri := item.get("path_uri"):
        return unquote_to_bytes(uri.removeprefix("file://"))
    return item.get("path", "").encode()
