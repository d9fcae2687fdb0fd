"""Sending an open file, whole or by the range that a video player asks for."""

import os
import re
from collections.abc import Iterator, Mapping
from typing import IO

from fastapi.responses import StreamingResponse

from ssmh.errors import InvalidInput

_CHUNK_BYTES = 256 << 10
_RANGE = re.compile(r"bytes=(?:(\d{1,19})-(\d{0,19})|-(\d{1,19}))", re.ASCII | re.IGNORECASE)


class OutOfRange(InvalidInput):
    """A range that holds none of a file's bytes."""

    status = 416


def file_response(
    file: IO[bytes], media_type: str, asked: Mapping[str, str], headers: Mapping[str, str]
) -> StreamingResponse:
    """Stream a file and close it. Any but a single plain range is ignored, as HTTP allows."""
    size = file.seek(0, os.SEEK_END)
    start, stop, headers = 0, size, {**headers, "Accept-Ranges": "bytes"}
    if found := "if-range" not in asked and _RANGE.fullmatch(asked.get("range", "")):
        first, last, tail = found.groups()
        start = int(first) if first else max(size - int(tail), 0)
        stop = min(int(last) + 1, size) if last else size
        if start >= stop:
            file.close()
            raise OutOfRange(
                "invalid_range",
                f"The range {found[0]} holds none of the file's {size:,} bytes. Ask for another.",
            )
        headers["Content-Range"] = f"bytes {start}-{stop - 1}/{size}"
    headers["Content-Length"] = str(stop - start)
    return StreamingResponse(_chunks(file, start, stop), 206 if found else 200, headers, media_type)


def _chunks(file: IO[bytes], start: int, stop: int) -> Iterator[bytes]:
    with file:
        file.seek(start)
        while chunk := file.read(min(_CHUNK_BYTES, stop - file.tell())):
            yield chunk
