"""`ssmh search`."""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from ssmh.cli import options
from ssmh.cli.console import note, print_json, print_table
from ssmh.errors import InvalidInput, NotFound, brief

if TYPE_CHECKING:
    from ssmh.items import Input
    from ssmh.settings import Settings


def search(
    tags: Annotated[
        str | None,
        Option(metavar="A,B", help="Search by tags. With a minus, a tag is unwanted: sky,-city."),
    ] = None,
    text: Annotated[str | None, Option(help="Search by a sentence.")] = None,
    image: Annotated[Path | None, Option(metavar="FILE", help="Search by a picture.")] = None,
    k: Annotated[int, Option("-k", min=1, help="How many hits.")] = 10,
    target: Annotated[
        str | None, Option(help="The modality to search; by default the other.")
    ] = None,
    filter: Annotated[str | None, Option(metavar="JSON", help='As in {"year": 2020}.')] = None,
    carried: Annotated[
        str | None,
        Option(help="Where items that have the words go: first (the default), only or skip."),
    ] = None,
    url: options.Url = None,
    as_json: options.AsJson = False,
    model_store: options.ModelStore = None,
    data_dir: options.DataDir = None,
) -> None:
    """Search the items by tags, a sentence or a picture."""
    from ssmh.item_json import parse_json
    from ssmh.settings import load_settings

    modality, given = _input(tags, text, image)
    conditions = parse_json(filter.encode(errors="replace"), "--filter") if filter else None
    asked = {"k": k, "target": target, "filter": conditions}
    if carried not in (None, "first", "only", "skip"):
        raise InvalidInput(
            "invalid_option", f"--carried is {brief(carried)}. Give first, only or skip."
        )
    asked |= {"carried": carried} if carried else {}
    if url:
        result = _through(url, modality, given, asked)
    else:
        settings = load_settings(model_store=model_store, data_dir=data_dir)
        result = _locally(settings, modality, given, asked)
    if as_json:
        print_json(result)
        return
    for tag in result["unknown_tags"]:
        near = result["suggestions"].get(tag)
        note(f"Unknown tag: {tag}" + (f" (did you mean {', '.join(near)}?)" if near else ""))
    for word, others in result.get("read_as", {}).items():
        note(f"Read {word} as: {', '.join(others)}")
    if not result["hits"]:
        note(f"No hits. Index some items, or search their own kind with --target {modality}.")
        return
    rows = (
        (
            hit["id"],
            f"{hit['score']:.3f}",
            hit["distance"],
            *map(", ".join, (hit["labels"], hit["tags"], hit.get("matched", ()))),
        )
        for hit in result["hits"]
    )
    print_table(("id", "score", "distance", "labels", "tags", "matched"), rows)


def _input(tags: str | None, text: str | None, image: Path | None) -> tuple[str, "Input"]:
    from ssmh.items import IMAGE, TEXT, Picture, Tags, Text

    if sum(given is not None for given in (tags, text, image)) != 1:
        raise InvalidInput("empty_query", "Give exactly one of --tags, --text and --image.")
    if image is None:
        names = map(str.strip, (tags or "").replace(";", ",").split(","))
        return TEXT, Tags(dict.fromkeys(names, 1.0)) if text is None else Text(text)
    if not image.is_file():
        raise NotFound("missing_file", f"There is no file {image}. Check the path.")
    return IMAGE, Picture(image.read_bytes(), str(image))


def _locally(
    settings: "Settings", modality: str, given: "Input", asked: dict[str, Any]
) -> Mapping[str, Any]:
    from ssmh.service import open_existing
    from ssmh.service import search as searching

    with open_existing(settings) as catalog:
        started = time.perf_counter()
        result = searching.search(catalog, modality, given, searching.SearchOptions(**asked))
        return result | {"took_ms": round(1e3 * (time.perf_counter() - started), 3)}


def _through(url: str, modality: str, given: "Input", asked: dict[str, Any]) -> Mapping[str, Any]:
    from ssmh.client import Client

    with Client(url) as client:
        return client.search(given, modality=modality, **asked)
