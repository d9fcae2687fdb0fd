"""What a table's columns and rows are taken for, whichever kind of file holds the table."""

import csv
import io
import json

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.datasets.helpers import files_of, fill, load, pictures, problems_of, said

FORMS = ("csv", "jsonl", "xlsx", "parquet")


def save(path, names, rows):
    records = [dict(zip(names, row, strict=True)) for row in rows]
    if path.suffix == ".csv":
        csv.writer(text := io.StringIO()).writerows([names, *rows])
        path.write_bytes(text.getvalue().encode())
    elif path.suffix == ".jsonl":
        path.write_text("\n".join(map(json.dumps, records)))
    elif path.suffix == ".xlsx":
        book = pytest.importorskip("openpyxl").Workbook()
        for row in (names, *rows):
            book.active.append(row)
        book.save(path)
    else:
        arrow, parquet = map(pytest.importorskip, ("pyarrow", "pyarrow.parquet"))
        parquet.write_table(arrow.Table.from_pylist(records), path)
    return path


TABLES = {
    "a row for each caption": (
        "image caption",
        [("1.jpg", "An owl."), ("2.jpg", "A fox."), ("1.jpg", "It sleeps."), ("1.jpg", "An owl.")],
        {"1.jpg": ["An owl.", "It sleeps."], "2.jpg": ["A fox."]},
    ),
    "a row for each tag and label": (
        "file tag label",
        [("1.jpg", "owl", "bird"), ("1.jpg", "Owl", "night"), ("1.jpg", "tree", "bird")],
        {"1.jpg": ["#owl", "#tree", "@bird", "@night"]},
    ),
    "a confidence of 0": (
        "ImageID LabelName Confidence",
        [("1", "owl", 1), ("1", "fox", 0.4), ("1", "fox", 0), ("2", "owl", 0)],
        {"1": ["@owl"], "2": []},
    ),
    "a confidence of 0 for a tag": (
        "file tag confidence",
        [("1.jpg", "fox", 0), ("1.jpg", "owl", 1)],
        {"1.jpg": ["#owl"]},
    ),
    "prompts": ("file prompt", [("1.jpg", "owl, oil paint")], {"1.jpg": ["owl, oil paint"]}),
    "an altitude": ("file alt", [("1.jpg", 1250)], {"1.jpg": []}),
    "numbered columns": (
        "file caption_1 caption_2 tag1 tag2",
        [("1.jpg", "An owl.", "It sleeps.", "owl", "tree")],
        {"1.jpg": ["#owl", "#tree", "An owl.", "It sleeps."]},
    ),
    "a column for each class": (
        "file age owl fox",
        [("1.jpg", 3, 1, -1), ("2.jpg", 5, 1, 1)],
        {"1.jpg": ["@owl"], "2.jpg": ["@owl", "@fox"]},
    ),
    "dummies": (
        "id owl fox",
        [("1", True, False), ("2", False, True)],
        {"1": ["@owl"], "2": ["@fox"]},
    ),
    "facts that are no classes": (
        "file tags is_public has_people",
        [("1.jpg", "owl", 1, 0), ("2.jpg", "fox", 0, 1)],
        {"1.jpg": ["#owl"], "2.jpg": ["#fox"]},
    ),
    "bits in a cell": (
        "file labels",
        [("1.jpg", "0 1 1"), ("2.jpg", "[0, 0, 0]")],
        {"1.jpg": ["@2", "@3"], "2.jpg": []},
    ),
    "floats and nulls": (
        "file label",
        [("1.jpg", 0.0), ("2.jpg", None)],
        {"1.jpg": ["@0"], "2.jpg": []},
    ),
    "a zero as programs write it": (
        "id label conf",
        [("1.0", "owl", "0.00E+00")],
        {"1.0": []},
    ),
    "an unknown name for the files": ("Foto label", [("1.jpg", "owl")], {"1.jpg": ["@owl"]}),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("names", "rows", "expected"), TABLES.values(), ids=TABLES)
def test_every_kind_of_table_reads_alike(tmp_path, form, names, rows, expected):
    pictures(tmp_path, "pics/1.jpg", "pics/2.jpg")
    dataset = load(save(tmp_path / f"items.{form}", names.split(), rows))
    assert said(dataset) == expected
    assert files_of(dataset, tmp_path) == [f"pics/{name[0]}.jpg" for name in expected]


@settings(max_examples=40, suppress_health_check=list(HealthCheck))
@given(
    rows=st.lists(
        st.tuples(
            *map(st.sampled_from, ("abc", ["x", "y", ""], ["One.", "Two.", ""], "pq", "011"))
        ),
        min_size=1,
    )
)
def test_rows_add_up_in_any_order(tmp_path, rows):
    path = save(tmp_path / "items.csv", ["file", "tags", "text", "label", "confidence"], rows)
    expected = {}
    for file, tag, caption, label, _ in rows:
        expected.setdefault(file, set()).update({f"#{tag}", caption, f"@{label}"} - {"", "#"})
    for file, _, _, label, confidence in rows:
        expected[file] -= {f"@{label}"} if confidence == "0" else set()
    assert {file: set(words) for file, words in said(load(path)).items()} == expected


@pytest.mark.parametrize(
    ("name", "cells", "expected"),
    [
        ("product", ["Navy Wool Coat for Men", "Plain Grey Socks"], ["Navy Wool Coat for Men"]),
        ("title", ["Winter Light", "Harbour"], ["Winter Light"]),
        ("blurb", ["A coat, in navy wool.", "Socks."], ["A coat, in navy wool."]),
        ("subjects", ["coat; navy blue", "socks; grey"], ["#coat", "#navy blue"]),
        ("description", ["coat; navy blue", "socks; grey"], ["#coat", "#navy blue"]),
        ("colour", ["navy blue", "grey"], ["#navy blue"]),
        ("題名", ["港に沈む冬の夕日", "朝の静かな山の道"], ["港に沈む冬の夕日"]),
    ],
)
def test_a_named_text_column_is_judged_by_its_content(tmp_path, name, cells, expected):
    path = save(tmp_path / "items.csv", ["file", name], list(zip("ab", cells, strict=True)))
    assert said(load(path, text_key=name))["a"] == expected


def test_columns_that_went_unused_are_reported_with_the_flag_that_uses_them(read):
    table = "file,blurb,kind,year\n" + "".join(
        f"{n}.jpg,Seen from the old pier,{('boat', 'gull')[n % 2]},{n}\n" for n in range(4)
    )
    words, labels = problems_of(read(table)).splitlines()
    assert "'blurb'" in words and "--text-key" in words
    assert "'kind'" in labels and "--label-key" in labels
    used = read(table, text_key="blurb", label_key="kind,year")
    assert (said(used)["1.jpg"], used.problems) == (["Seen from the old pier", "@gull", "@1"], [])


def test_a_row_of_totals_is_no_item_and_spoils_no_column_of_classes(read):
    dataset = read("file,label,owl,fox\na,7,1,0\nb,7,1,1\nTotal,14,2,1\n", label_key="owl,fox")
    assert said(dataset) == {"a": ["@owl"], "b": ["@owl", "@fox"]}


def test_a_column_with_a_newly_known_name_is_still_metadata(read):
    dataset = read("file,prompt,owl,fox\na,An owl,1,0\nb,A fox,0,1\n")
    assert dataset.metadata[0] == {"prompt": "An owl", "owl": 1, "fox": 0}


def test_what_pandas_writes_for_no_value_is_none(read):
    lines = '{"file": "a", "label": NaN, "x": NaN}\n{"image": {"file": "b"}, "labels": [2.0, null]}'
    dataset = read(lines, "items.jsonl")
    assert (dataset.labels, dataset.metadata) == ([(), ("2",)], [{}, {}])
    assert read("file,label\na,nan\nb,2.0\n").labels == [(), ("2",)]


def test_open_images_codes_get_their_names(tmp_path):
    files = {"class-descriptions.csv": "/m/01,Barn owl\n", "validation/0a.jpg": None}
    fill(tmp_path, files | {"labels.csv": "ImageID,LabelName,Confidence\n0a,/m/01,1\n"})
    assert said(load(tmp_path)) == {"0a": ["@Barn owl"]}
