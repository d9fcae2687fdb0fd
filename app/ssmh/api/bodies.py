"""Reading request bodies, never past their limit."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator
from typing import Any, TypeVar

from fastapi import Request
from pydantic import ValidationError
from starlette.datastructures import UploadFile
from starlette.formparsers import MultiPartException, MultiPartParser

from ssmh.api.responses import invalid_option
from ssmh.api.schemas import Body
from ssmh.errors import InvalidInput, Malformed, TooLarge, Unsupported, brief
from ssmh.item_json import json_type, parse_json
from ssmh.items import Picture
from ssmh.service.editing.indexing import BATCH

Schema = TypeVar("Schema", bound=Body)

CHUNK_BYTES = 4 << 20
SILENCE_SECONDS = 300
MULTIPART = "multipart/form-data"
NDJSON = (
    "application/x-ndjson",
    "application/ndjson",
    "application/jsonl",
    "application/x-jsonlines",
)


def media_type(request: Request) -> str:
    """The request's Content-Type, in lower case and without its parameters."""
    return request.headers.get("content-type", "").partition(";")[0].strip().lower()


def declared_size(request: Request) -> int | None:
    """The body's size in bytes, by the headers. It is None for a chunked body."""
    length = request.headers.get("content-length")
    return int(length) if length else None if "transfer-encoding" in request.headers else 0


async def read_body(request: Request, limit: int, *, queued: bool = True) -> bytes:
    """Read the whole body, and refuse it as soon as it is known to exceed `limit` bytes.

    A `queued` request holds a place in the work queue, so it is given up if its sender falls
    silent.
    """
    _check_encoding(request)
    size = declared_size(request) or 0
    chunks = []
    if size <= limit:
        size = 0
        async for chunk in _arriving(request) if queued else request.stream():
            size += len(chunk)
            if size > limit:
                break
            chunks.append(chunk)
    if size > limit:
        raise TooLarge(
            "body_too_large",
            f"The body has {size:,} bytes or more, but the limit is {limit:,} "
            "(SSMH_MAX_BODY_BYTES). Send less at once, or stream items as NDJSON.",
        )
    return b"".join(chunks)


async def read_lines(request: Request, limit: int) -> AsyncIterator[list[bytes | TooLarge]]:
    """Yield the body's lines that are not blank, a few megabytes at a time.

    A line of more than `limit` bytes is never held in memory. An error takes its place.
    """
    _check_encoding(request)
    lines: list[bytes | TooLarge] = []
    pieces: list[bytes] = []  # The parts of the line that is still arriving.
    length = held = 0

    def end_line() -> None:
        nonlocal length, held
        if length > limit:
            lines.append(_line_too_long(length, limit))
        elif (line := b"".join(pieces)) and not line.isspace():
            lines.append(line)
        held += length
        length = 0
        pieces.clear()

    async for chunk in _arriving(request):
        for number, piece in enumerate(chunk.split(b"\n")):
            if number:
                end_line()
            length += len(piece)
            if length <= limit:
                pieces.append(piece)
        if held >= CHUNK_BYTES or len(lines) >= BATCH:
            yield lines
            lines, held = [], 0
    end_line()
    yield lines


def json_object(raw: bytes, *, many: bool = False) -> dict[str, Any]:
    """Parse a body that must be a JSON object. `many` allows the larger size of a batch."""
    value = parse_json(raw, many=many)
    if not isinstance(value, dict):
        raise InvalidInput("invalid_body", f"The body is {json_type(value)}. Send a JSON object.")
    return value


def validated(schema: type[Schema], fields: dict[str, Any]) -> Schema:
    """Check `fields` against `schema`, and raise the first problem as an InvalidInput."""
    try:
        return schema.model_validate(fields)
    except ValidationError as error:
        raise invalid_option(error.errors(include_url=False)[0]) from None


def parsed(schema: type[Schema], raw: bytes) -> Schema:
    """Parse a JSON body, and check it against `schema`."""
    return validated(schema, {} if schema.may_be_empty and not raw else json_object(raw))


async def uploaded_picture(request: Request, raw: bytes) -> tuple[Picture, dict[str, Any]]:
    """Parse a multipart body into the picture in its field `file`, and its other fields."""

    async def stream() -> AsyncGenerator[bytes]:
        yield raw

    try:
        form = await MultiPartParser(request.headers, stream(), max_files=1, max_fields=16).parse()
    except (MultiPartException, ValueError, LookupError) as error:
        raise Malformed(
            "invalid_multipart",
            f"The multipart body cannot be read ({brief(str(error))}). Send one field, 'file'.",
        ) from None
    try:
        file = form.get("file")
        if not isinstance(file, UploadFile):
            raise InvalidInput(
                "empty_query", "The form has no file in the field 'file'. With curl: -F file=@a.jpg"
            )
        picture = Picture(await file.read(), f"The picture {brief(file.filename or '')}")
        return picture, {name: value for name, value in form.items() if name != "file"}
    finally:
        await form.close()


def _check_encoding(request: Request) -> None:
    encoding = request.headers.get("content-encoding", "identity")
    if encoding.lower() != "identity":
        raise Unsupported(
            "unsupported_encoding",
            f"The body is encoded as {brief(encoding)}. Send it uncompressed.",
        )


async def _arriving(request: Request) -> AsyncIterator[bytes]:
    """Yield the body's chunks, but give up on a silent sender so that its place comes free."""
    chunks = request.stream()
    while True:
        try:
            async with asyncio.timeout(SILENCE_SECONDS):
                chunk = await anext(chunks, None)
        except TimeoutError:
            raise Malformed(
                "body_stalled",
                f"No more of the body came for {SILENCE_SECONDS} seconds. Send it again.",
            ) from None
        if chunk is None:
            return
        yield chunk


def _line_too_long(length: int, limit: int) -> TooLarge:
    return TooLarge(
        "line_too_long",
        f"The line has {length:,} bytes, but the limit is {limit:,} (SSMH_MAX_LINE_BYTES). "
        "Send one item per line, or a smaller picture.",
    )
