"""Features as little-endian float32 in base64."""

import base64
import json
import struct

import pytest

from tests.api.checks import NDJSON, at, item, refused, upsert
from tests.planted import features


def packed(values):
    return base64.b64encode(struct.pack(f"<{len(values)}f", *values)).decode()


@pytest.mark.parametrize(
    ("path", "body", "field"),
    [
        ("/v1/search/image", lambda given: given, "hits"),
        ("/v1/search/image/batch", lambda given: {"queries": [given]}, "results"),
        ("/v1/search", lambda given: {"like": [{"image": given}]}, "hits"),
        ("/v1/encode/image", lambda given: given, "code"),
        ("/v1/annotate/image", lambda given: given, "labels"),
    ],
)
def test_they_get_the_same_answer_as_a_list(service, path, body, field):
    values = features("city", 999)
    listed, encoded = (
        service.json("POST", path, json=body({"features": form}))[field]
        for form in (values, packed(values))
    )
    assert listed
    assert encoded == listed


def test_they_read_back_unchanged(scratch):
    values = [2.0**-149, -0.0, 2.0**127, *features("snow")[3:]]
    upsert(scratch, item("batch", image={"features": packed(values)}))
    line = json.dumps(item("line", image={"features": packed(values).rstrip("=")}))
    scratch.json("POST", "/v1/items", content=line, headers=NDJSON)
    for name in ("batch", "line"):
        assert packed(scratch.json("GET", at(name))["image"]["features"]) == packed(values)


@pytest.mark.parametrize(
    ("text", "code", "named"),
    [
        ("[0.1, 0.7]", "invalid_base64", ["'features'", "float32"]),
        ("東京", "invalid_base64", ["float32"]),
        (base64.b64encode(bytes(63)).decode(), "invalid_input", ["63 bytes", "4"]),
        (packed([1.0] * 32), "wrong_dimension", ["32", "16"]),
        ("", "wrong_dimension", ["0", "16"]),
        (packed([1.0] * 15 + [float("nan")]), "not_finite", ["nan", "15"]),
        (packed([float("-inf")] + [1.0] * 15), "not_finite", ["inf"]),
    ],
)
def test_bad_ones_are_told_the_cause_and_fail_alone(scratch, text, code, named):
    message = refused(scratch.http.post("/v1/search/image", json={"features": text}), 422, code)
    assert all(word in message for word in named), message
    report = upsert(scratch, item("bad", image={"features": text}), item("good"))
    assert report["indexed"] == 1
    assert [(each["id"], each["code"]) for each in report["failed"]] == [("bad", code)]
