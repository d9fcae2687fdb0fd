import io
import json
import sys

import pytest

from ssmh.cli.console import print_json, printable

NAME = "é🦉\u202egpj.exe\x9b"


@pytest.mark.parametrize("encoding", ["ascii", "latin-1", "utf-8"])
def test_json_is_valid_in_any_locale_and_cannot_drive_the_terminal(monkeypatch, encoding):
    out = io.TextIOWrapper(io.BytesIO(), encoding, "backslashreplace", write_through=True)
    monkeypatch.setattr(sys, "stdout", out)
    print_json({"id": NAME})
    text = out.buffer.getvalue().decode()
    assert json.loads(text) == {"id": NAME}
    assert not {"\u202e", "\x9b"} & set(text)


def test_text_that_would_reorder_a_line_is_escaped():
    assert printable(NAME) == "é🦉\\u202egpj.exe\\x9b"
