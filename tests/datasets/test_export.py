import csv
import re

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from ssmh.datasets import read_dataset, write_manifest
from ssmh.errors import InvalidInput, NotFound, Unsupported
from ssmh.items import Item, Tags, Text, Vector, Words
from tests.datasets.helpers import plain


def vector(*values, **fields):
    return Vector(np.array(values, np.float32), **fields)


ITEMS = [
    Item(
        "=1+1",
        {
            "image": vector(0.1, 1e-30, origin="gist", thumbnail=b"\xff\xd8"),
            "text": Tags({"a;b": 1}),
        },
        ("@home", "x, y"),
        {
            "year": 2020,
            "code": "2020",
            "n": -5,
            "deep": {"a": [1, None]},
            "tags": "mine",
            "=k": "+1",
        },
    ),
    Item(
        "-5", {"text": Text("-one\ntwo")}, (), {"path": "p", "none": None, "empty": "", "Year": 1.0}
    ),
    Item(" 007 ", {"text": Tags({"猫": 1, "=cmd": 1})}, ("3.0",), {"note": "a;=1+1"}),
    Item("a/b #c", {"view1": vector(1), "view2": vector(2), "text": Tags({"sky": 2})}),
    Item("both", {"text": Words({"kite": 1}, ("=A red kite.", 'Two "children"; -look up.'))}),
    Item("one of each", {"text": Words({"kite": 1}, ('["not", "a list"]',))}),
    Item("captions", {"text": Words({}, ("One.", "Two."))}),
]


def cells_of(path, delimiter):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file, delimiter=delimiter))


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".jsonl"])
def test_an_export_reads_as_the_very_same_items(tmp_path, suffix):
    path = tmp_path / f"-out{suffix}"
    assert write_manifest(iter(ITEMS), path) == 7
    dataset = read_dataset(path)
    assert (plain(dataset.items()), dataset.problems) == (plain(ITEMS), [])


@pytest.mark.parametrize("delimiter", [",", ";"])
def test_no_cell_is_a_formula_whichever_separator_the_spreadsheet_expects(tmp_path, delimiter):
    write_manifest(ITEMS, tmp_path / "-out.csv")
    cells = [cell for row in cells_of(tmp_path / "-out.csv", delimiter) for cell in row]
    assert [cell for cell in cells if re.match(r"\s*[=+\-@]", cell)] == []


def test_ordinary_items_give_an_ordinary_table_and_no_second_file(tmp_path):
    item = Item("a.jpg", {"text": Tags({"sky": 1, "sun": 1})}, ("out",), {"year": 2020})
    write_manifest([item], tmp_path / "out.csv")
    assert cells_of(tmp_path / "out.csv", ",") == [
        ["id", "tags", "labels", "year", "ssmh_inputs"],
        ["a.jpg", "sky;sun", "out", "2020", ""],
    ]
    assert [path.name for path in tmp_path.iterdir()] == ["out.csv"]


def test_rows_keep_their_features_when_sorted_renamed_and_relabelled(tmp_path):
    path = tmp_path / "out.csv"
    write_manifest([Item(name, {"image": vector(ord(name))}) for name in "ab"], path)
    header, first, second = path.read_text().splitlines()
    path.write_text("\n".join([header, second.replace("b,,", "new,,cat; dog", 1), first]))
    assert plain(read_dataset(tmp_path).items()) == [
        ("new", {"image": ([98], "", None)}, ("cat", "dog"), {}),
        ("a", {"image": ([97], "", None)}, (), {}),
    ]


def test_a_table_without_its_features_says_what_is_missing(tmp_path):
    write_manifest(ITEMS, tmp_path / "out.csv")
    (tmp_path / "out.csv.inputs.jsonl").unlink()
    with pytest.raises(NotFound, match=r"line 2.*out\.csv\.inputs\.jsonl"):
        read_dataset(tmp_path / "out.csv")


@pytest.mark.parametrize("name", ["out.csv", "out.jsonl"])
def test_a_failed_export_leaves_the_earlier_one(tmp_path, name):
    def interrupted():
        yield ITEMS[3]
        raise KeyboardInterrupt

    write_manifest(ITEMS, tmp_path / name)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(KeyboardInterrupt):
        write_manifest(interrupted(), tmp_path / name)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_an_unknown_suffix_is_refused(tmp_path):
    with pytest.raises(Unsupported, match=r"\.csv, \.tsv or \.jsonl"):
        write_manifest(ITEMS, tmp_path / "out.xlsx")


AWKWARD = [*"=+-@'\";,|[]{}#\\ \t\r\n\0\ufeff1.e", "id", "file", "tags", "null", "```", "sep="]
WORDS = st.lists(st.sampled_from(AWKWARD) | st.characters(codec="utf-8"), max_size=4).map("".join)
VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats(allow_nan=False, allow_infinity=False)
    | WORDS,
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(WORDS, inner, max_size=2),
    max_leaves=3,
)
TEXTS = WORDS.map(Text) | st.dictionaries(WORDS, st.just(1.0), min_size=1, max_size=3).map(Tags)
RANDOM_ITEMS = st.builds(
    Item,
    WORDS.filter(bool),
    st.fixed_dictionaries({"text": TEXTS}, optional={"image": st.just(vector(0.1))}),
    st.lists(WORDS, max_size=2, unique=True).map(tuple),
    st.dictionaries(WORDS, VALUES, max_size=3),
)


@settings(max_examples=150, suppress_health_check=list(HealthCheck))
@given(
    items=st.lists(RANDOM_ITEMS, min_size=1, max_size=3, unique_by=lambda item: item.id),
    name=st.sampled_from(["out.csv", "out.tsv"]),
)
@pytest.mark.slow
def test_any_items_survive_a_table(tmp_path, items, name):
    write_manifest(items, tmp_path / name)
    assert plain(read_dataset(tmp_path / name).items()) == plain(items)


@pytest.mark.parametrize("name", ["id", "labels", "metadata"])
def test_a_modality_named_like_a_field_is_refused_and_not_dropped(tmp_path, name):
    with pytest.raises(InvalidInput, match=f"modality named '{name}'"):
        write_manifest([Item("a", {name: vector(1.0)})], tmp_path / "items.jsonl")
