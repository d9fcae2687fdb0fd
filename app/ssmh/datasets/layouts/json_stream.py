"""A JSON document, read one value at a time, so that its size does not matter."""

import json
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any

from ssmh.datasets.decoding import read_start
from ssmh.errors import Malformed, TooLarge

MAX_VALUE_CHARACTERS = 256 << 20  # One value is parsed whole, so its size must be bounded.

_BETWEEN_VALUES = re.compile(r"[\s,]*")
_PREAMBLE = re.compile(r"(?:\s*(?://|#|```)[^\r\n]*)*\s*")  # Comments, and a pasted block's fence.
_CHUNK = 1 << 18  # Characters read at a time.
# A value that ends or fails within this many characters of the buffer's end may just be cut off, so
# more is read first.
_LONGEST_TOKEN = 16


def read_json_start(path: Path) -> str:
    """Return the start of a JSON file, past any comments."""
    return _PREAMBLE.sub("", read_start(path), 1)


class JsonStream:
    """A cursor over JSON text. Commas count as white space, so they may be left out."""

    def __init__(self, file: IO[str], source: str, chunk: int = _CHUNK) -> None:
        self._file, self._source, self._chunk = file, source, chunk
        self._text, self._position, self._is_whole = "", 0, False
        self._line, self._counted = 1, 0
        self._decode = json.JSONDecoder().raw_decode
        self._read_more()
        self._position = _PREAMBLE.match(self._text).end()  # type: ignore[union-attr]

    @property
    def line(self) -> int:
        """The number of the line that the cursor is on, from 1."""
        self._line += self._text.count("\n", self._counted, self._position)
        self._counted = self._position
        return self._line

    def peek(self) -> str:
        """The first character of the next value, or "" at the end."""
        while True:
            self._position = _BETWEEN_VALUES.match(self._text, self._position).end()  # type: ignore[union-attr]
            if self._position < len(self._text) or self._is_whole:
                return self._text[self._position : self._position + 1]
            self._read_more()

    def value(self) -> Any:
        """Parse the next value whole, and move past it."""
        self.peek()
        return self._value()

    def _value(self) -> Any:
        while True:
            try:
                value, end = self._decode(self._text, self._position)
                if self._is_whole or end + _LONGEST_TOKEN < len(self._text):
                    self._position = end
                    return value
            except json.JSONDecodeError as error:
                is_cut = error.pos + _LONGEST_TOKEN > len(self._text) or "Unterminated" in error.msg
                if self._is_whole or not is_cut:
                    self._position = error.pos
                    raise self._invalid(error.msg) from None
            except (ValueError, RecursionError):
                raise self._invalid("too deep or too long") from None
            self._read_more()

    def elements(self) -> Iterator[tuple[int, Any]]:
        """Yield (line, value) for each element of the array that comes next."""
        self._expect("[")
        while self.peek() != "]":
            yield self.line, self._value()
        self._position += 1

    def members(self) -> Iterator[str]:
        """The keys of the object that comes next. Read each value before the next key."""
        self._expect("{")
        while self.peek() != "}":
            if not isinstance(key := self.value(), str):
                raise self._invalid("a key is not in double quotes")
            self._expect(":")
            yield key
        self._position += 1

    def sections(self, names: Sequence[str]) -> Iterator[tuple[str, int, Any]]:
        """Yield (name, line, element) from the next object's arrays that have these names."""
        for name in self.members():
            if self.peek() != "[":
                self.value()
                continue
            for line, element in self.elements():  # Even an unwanted array is never held whole.
                if name in names:
                    yield name, line, element

    def _expect(self, mark: str) -> None:
        if self.peek() != mark:
            raise self._invalid(f"expecting {mark!r}")
        self._position += 1

    def _read_more(self) -> None:
        line, rest = self.line, self._text[self._position :]
        if len(rest) > MAX_VALUE_CHARACTERS:
            raise TooLarge(
                "too_large",
                f"{self._source} line {line} starts a value of over {MAX_VALUE_CHARACTERS:,} "
                "characters. Write a list of records, or a record on each line.",
            )
        more = self._file.read(max(self._chunk, len(rest)))
        self._text, self._position, self._counted, self._is_whole = rest + more, 0, 0, not more

    def _invalid(self, cause: str) -> Malformed:
        return Malformed(
            "invalid_json",
            f"{self._source} line {self.line} is not valid JSON ({cause}). "
            "Correct it or, if it was cut off, copy it again.",
        )
