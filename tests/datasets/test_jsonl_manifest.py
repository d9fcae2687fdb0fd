import json

import pytest

from ssmh.errors import SSMHError
from ssmh.items import Tags, Text, Words
from tests.datasets.helpers import plain, problems_of

RECORDS = [
    {"id": "p1", "image": {"file": "a.jpg"}, "text": {"tags": ["café"]}, "labels": ["out"]},
    {"id": 2, "image": {"features": [0.5, 1]}, "metadata": {"note": "a\u2028b"}, "split": "Test"},
]
LINES = "".join(json.dumps(record, ensure_ascii=False) + "\n" for record in RECORDS)

TWINS = {
    "clean": LINES,
    "byte-order mark": "\ufeff" + LINES,
    "utf-16": LINES.encode("utf-16"),
    "cp1252": LINES.replace("\u2028", "\\u2028").encode("cp1252"),
    "windows line ends": LINES.replace("\n", "\r\n"),
    "old mac line ends": LINES.replace("\n", "\r"),
    "blank lines and comments": "// export\n\n" + LINES.replace("\n", "\n  \n"),
    "trailing commas": LINES.replace("\n", ",\n"),
    "one array": json.dumps(RECORDS),
    "indented array": json.dumps(RECORDS, indent=2),
    "indented objects": "\n".join(json.dumps(record, indent=2) for record in RECORDS),
    "request body": json.dumps({"items": RECORDS}),
}


@pytest.mark.parametrize("content", TWINS.values(), ids=TWINS)
def test_every_way_of_saving_reads_like_the_clean_file(read, tmp_path, content):
    dataset = read(content, "items.jsonl")
    assert plain(dataset.items()) == [
        ("p1", {"image": tmp_path / "a.jpg", "text": Tags({"café": 1})}, ("out",), {}),
        ("2", {"image": ([0.5, 1], "", None)}, (), {"note": "a\u2028b"}),
    ]
    assert dataset.splits == ["", "test"]


def test_flat_records_read_like_the_rows_of_a_table(read, tmp_path):
    dataset = read(
        '{"file_name": "a.jpg", "keywords": "sky; sun", "label": 0, "year": 2020}\n'
        '{"file_name": "b.jpg", "text": "A dog", "label": null}\n',
        "metadata.jsonl",
    )
    tags = Tags({"sky": 1, "sun": 1})
    assert plain(dataset.items()) == [
        ("a.jpg", {"image": tmp_path / "a.jpg", "text": tags}, ("0",), {"year": 2020}),
        ("b.jpg", {"image": tmp_path / "b.jpg", "text": Text("A dog")}, (), {}),
    ]


def test_records_need_not_share_their_keys(read):
    late = {"path": "z.jpg", "prompt": "An owl", "rows": [{"a": 1}]}
    records = [{"file": f"{n}.jpg", f"key{n}": n, "prompt": None} for n in range(1200)]
    dataset = read(json.dumps({"items": [late, *records, late | {"path": "y.jpg"}]}), "a.json")
    assert (dataset.ids[-1], dataset.columns["text"][-1]) == ("y.jpg", Text("An owl"))
    assert dataset.metadata[-2] == {"key1199": 1199, "prompt": None}


@pytest.mark.parametrize(
    "line",
    [
        '{"id": "cut',
        "5",
        '{"id": "x", "image": {"features": ["a"]}}',
        '{"id": "x", "image": {"features": [1]}, "year": 2020}',
        '{"id": "x"}',
        '{"a":' * 100_000,
    ],
    ids=lambda line: line[:50],
)
def test_a_bad_line_is_skipped_alone_and_named(read, line):
    dataset = read(LINES.replace("\n", f"\n{line}\n", 1), "items.jsonl")
    assert dataset.ids == ["p1", "2"]
    assert problems_of(dataset).startswith("items.jsonl line 2: Skipped.")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("not json\n", "no item.*line 1"),
        ('\n[\n{"id": 1},\n{oops}\n]', "line 4"),
        ("[" * 100_000, "line 1"),
    ],
    ids=["words", "array", "deep"],
)
def test_a_file_with_nothing_to_read_names_the_line(read, content, message):
    with pytest.raises(SSMHError, match=message):
        read(content, "items.jsonl")


@pytest.mark.parametrize(
    "record",
    [
        {"id": "a", "text": {"tags": ["kite"], "text": ["A kite.", "It flies."]}},
        {"file": "a.jpg", "tags": ["kite"], "caption": ["A kite.", "It flies."]},
    ],
)
def test_a_record_keeps_its_tags_and_all_its_captions(read, record):
    dataset = read(json.dumps(record), "items.jsonl")
    assert dataset.columns["text"] == [Words({"kite": 1}, ("A kite.", "It flies."))]
