"""The limits on an item or a query, whichever way it came in. docs/settings.md lists them."""

import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import orjson

from ssmh.answers import Failure
from ssmh.datasets.dataset import tidy_labels
from ssmh.errors import InvalidInput, SSMHError, TooLarge, brief
from ssmh.items import Input, Item, Vector, captions_of, tags_of
from ssmh.settings import Settings

# Each is far above normal use, and bounds what one item can cost.
MAX_CAPTIONS = 100
MAX_KEY_LENGTH = 256
MAX_ORIGIN_LENGTH = 1024
MAX_THUMBNAIL_BYTES = 256 << 10
_NOT_IN_IDS = re.compile(r"[\x00-\x1f\x7f\ud800-\udfff]")  # Control characters and lone surrogates.
_SURROGATE = re.compile(r"[\ud800-\udfff]")


def check_item(item: Item, settings: Settings) -> None:
    """Refuse an item that is past a limit, and tidy its labels."""
    if not 0 < len(item.id) <= settings.max_id_length or _NOT_IN_IDS.search(item.id):
        raise InvalidInput(
            "invalid_id",
            f"The id {brief(item.id)} has {len(item.id):,} characters. Use 1 to "
            f"{settings.max_id_length:,} (SSMH_MAX_ID_LENGTH), none of them a control character.",
        )
    for given in item.inputs.values():
        check_input(given, settings)
    if item.labels:
        item.labels = checked_labels(item.labels, settings)
    if item.metadata:
        check_metadata(item.metadata, settings)


def check_ids(ids: Collection[object], settings: Settings) -> None:
    """Refuse a request that names more ids than a batch may hold."""
    if len(ids) > settings.max_batch_items:
        raise TooLarge(
            "too_many_items",
            f"There are {len(ids):,} ids, but the limit is {settings.max_batch_items:,} "
            "(SSMH_MAX_BATCH_ITEMS). Split the request.",
        )


def shown_id(item_id: str | None, settings: Settings) -> str | None:
    """Make an id safe to put in an answer. A refused one may be huge, or not valid Unicode."""
    return item_id and item_id[: 4 * settings.max_id_length].encode(errors="replace").decode()


def failures(
    errors: Mapping[int, SSMHError], ids: Sequence[str | None], settings: Settings, start: int = 0
) -> list[Failure]:
    """List errors, which are given by their positions among `ids`. `start` ids came before."""
    return [
        Failure(position=start + at, id=shown_id(ids[at], settings), code=e.code, message=e.message)
        for at, e in sorted(errors.items())
    ]


def check_input(given: Input, settings: Settings) -> None:
    """Refuse an input whose tags, captions, origin or thumbnail are past a limit."""
    if isinstance(given, Vector):
        if given.origin and (
            len(given.origin) > MAX_ORIGIN_LENGTH or _SURROGATE.search(given.origin)
        ):
            raise InvalidInput(
                "invalid_origin",
                f"The origin {brief(given.origin)} names no extractor. "
                "Send it as the service gave it, or leave it out.",
            )
        if (jpeg := given.thumbnail) and (
            len(jpeg) > MAX_THUMBNAIL_BYTES * len(given.frames.at if given.frames else [0])
            or jpeg[:2] != b"\xff\xd8"
        ):
            raise InvalidInput(
                "invalid_thumbnail",
                f"The thumbnail has {len(jpeg):,} bytes. "
                f"Send a JPEG of at most {MAX_THUMBNAIL_BYTES:,}, or leave it out.",
            )
        return
    _check_names("tag", tags_of(given), settings)
    captions = captions_of(given)
    if len(captions) > MAX_CAPTIONS:
        raise InvalidInput(
            "too_many_captions",
            f"There are {len(captions):,} captions, but the limit is {MAX_CAPTIONS}. Send fewer.",
        )
    if (length := sum(map(len, captions))) > settings.max_text_length:
        raise InvalidInput(
            "text_too_long",
            f"The text has {length:,} characters, but the limit is "
            f"{settings.max_text_length:,} (SSMH_MAX_TEXT_LENGTH). Send a shorter one.",
        )


def checked_labels(labels: Collection[str], settings: Settings) -> tuple[str, ...]:
    """Refuse labels that are past a limit, and return them tidied."""
    _check_names("label", labels, settings)
    return tidy_labels(labels)


def check_metadata(metadata: dict[str, Any], settings: Settings) -> None:
    """Refuse metadata that is too large or too deep, or that JSON cannot hold."""
    try:
        size = len(orjson.dumps(metadata))
    except orjson.JSONEncodeError as error:
        raise InvalidInput(
            "invalid_metadata",
            f"The metadata cannot be stored ({error}). Send valid Unicode and 64-bit numbers, "
            f"nested at most {settings.max_metadata_depth} deep.",
        ) from None
    if size > settings.max_metadata_bytes:
        raise InvalidInput(
            "metadata_too_large",
            f"The metadata takes {size:,} bytes as JSON, but the limit is "
            f"{settings.max_metadata_bytes:,} (SSMH_MAX_METADATA_BYTES). Keep less of it here.",
        )
    _check_values(metadata, "", 1, settings)


def _check_values(
    value: dict[str, Any] | list[Any], key: str, depth: int, settings: Settings
) -> None:
    if depth > settings.max_metadata_depth:
        raise InvalidInput(
            "metadata_too_deep",
            f"The metadata under {brief(key)} is nested more than {settings.max_metadata_depth} "
            "deep (SSMH_MAX_METADATA_DEPTH). Flatten it.",
        )
    children: Iterable[tuple[str, Any]] = (
        ((f"{key}.{name}" if key else name, child) for name, child in value.items())
        if isinstance(value, dict)
        else ((key, child) for child in value)
    )
    for path, child in children:
        if len(path) > MAX_KEY_LENGTH:
            raise InvalidInput(
                "invalid_metadata",
                f"The metadata key {brief(path)} has {len(path):,} characters, "
                f"but the limit is {MAX_KEY_LENGTH}. Shorten it.",
            )
        if isinstance(child, dict | list):
            _check_values(child, path, depth + 1, settings)
        elif isinstance(child, float) and not math.isfinite(child):
            raise InvalidInput(
                "not_finite",
                f"The metadata {brief(path)} is {child}. Send a finite number or null.",
            )


def _check_names(kind: str, names: Collection[str], settings: Settings) -> None:
    if len(names) > settings.max_tags:
        raise InvalidInput(
            f"too_many_{kind}s",
            f"There are {len(names):,} {kind}s, but the limit is {settings.max_tags:,} "
            "(SSMH_MAX_TAGS). Send fewer.",
        )
    longest = settings.max_tag_length
    for name in names:
        if len(name) > longest or _SURROGATE.search(name):
            raise InvalidInput(
                f"invalid_{kind}",
                f"The {kind} {brief(name)} has {len(name):,} characters. "
                f"Use at most {longest:,} (SSMH_MAX_TAG_LENGTH), in valid Unicode.",
            )
