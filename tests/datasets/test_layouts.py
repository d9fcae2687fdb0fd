"""Folders as data sets are published."""

import io
import json

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from ssmh.datasets.layouts.json_stream import JsonStream
from ssmh.errors import Malformed, SSMHError
from tests.datasets.helpers import fill, load, pictures, problems_of, said


def coco(name, **annotation):
    return {
        "info": {"year": 2017},
        "annotations": [{"image_id": 9, **annotation}] * 2,
        "images": [{"id": 9, "file_name": name}],
        "categories": [{"id": 3, "name": "barn owl"}],
    }


# Each is its files, the layout that it is, and what is said of each picture.
FOLDERS = {
    "flickr8k": (
        {
            "Flickr8k_text/Flickr8k.token.txt": "a.jpg#0\tAn owl .\na.jpg#1\tOwl\nb.jpg#0\tFox",
            "Flickr8k_text/Flickr8k.lemma.token.txt": "a.jpg#0\tA owl .\n",
            "Flickr8k_text/ExpertAnnotations.txt": "a.jpg\tb.jpg#0\t1\t1\t2\n",
            "Flickr8k_text/Flickr_8k.trainImages.txt": "a.jpg\n",
            "Flickr8k_text/Flickr_8k.devImages.txt": "b.jpg\n",
        },
        "list of pictures",
        {"set/a.jpg": ["An owl .", "Owl", "/train"], "set/b.jpg": ["Fox", "/test"]},
    ),
    "flickr30k": (
        {"results.csv": 'image_name| comment_number| comment\na.jpg| 0| An owl , "asleep" .\n'},
        "table",
        {"a.jpg": ['An owl , "asleep" .']},
    ),
    "flickr's numbers in a table": (
        {"captions.tsv": "image\tcaption\na.jpg#0\tAn owl.\na.jpg#1\tIt sleeps.\n"},
        "table",
        {"a.jpg": ["An owl.", "It sleeps."]},
    ),
    "coco": (
        {
            "annotations/captions_train2017.json": coco("a.jpg", caption="An owl.\n"),
            "annotations/instances_train2017.json": coco("a.jpg", category_id=3),
            "annotations/captions_val2017.json": coco("a.jpg", caption="A fox."),
            "annotations/image_info_test2017.json": coco("not-fetched.jpg"),
        },
        "COCO",
        {
            "train2017/a.jpg": ["An owl.", "@barn owl", "/train"],
            "val2017/a.jpg": ["A fox.", "/test"],
        },
    ),
    "coco with only its validation pictures": (
        {
            "annotations/captions_train2017.json": coco("a.jpg", caption="An owl."),
            "annotations/captions_val2017.json": coco("b.jpg", caption="A fox."),
        },
        "COCO",
        {"val2017/b.jpg": ["A fox."]},
    ),
    "coco in each split": (
        {f"{s}/_annotations.coco.json": coco("a.jpg", category_id=3) for s in ("train", "valid")},
        "COCO",
        {"train/a.jpg": ["@barn owl", "/train"], "valid/a.jpg": ["@barn owl", "/test"]},
    ),
    "karpathy": (
        {
            "dataset_coco.json": {
                "images": [
                    {
                        "filepath": "val2014",
                        "filename": "a.jpg",
                        "split": "restval",
                        "sentences": [{"tokens": ["an", "owl"], "raw": "An owl."}],
                    }
                ]
            }
        },
        "Karpathy",
        {"val2014/a.jpg": ["An owl.", "/train"]},
    ),
    "captions by name": (
        {"captions.json": {"a.jpg": ["An owl.", "It sleeps."], "b.jpg": {"tags": "fox, snow"}}},
        "JSON object",
        {"a.jpg": ["An owl.", "It sleeps."], "b.jpg": ["#fox", "#snow"]},
    ),
    "wrapped records": (
        {"set.json": {"version": 1, "data": [{"image": "a.jpg", "caption": "An owl."}]}},
        "JSON object",
        {"a.jpg": ["An owl."]},
    ),
    "image folder": (
        {
            "data/train/metadata.csv": "file_name,text\n0.jpg,An owl.\n",
            "data/test/metadata.csv": "file_name,text\n0.jpg,A fox.\n",
        },
        "table",
        {"data/train/0.jpg": ["An owl.", "/train"], "data/test/0.jpg": ["A fox.", "/test"]},
    ),
    "image folder with a bare split": (
        {"train/metadata.jsonl": {"file_name": "0.jpg", "text": "An owl."}},
        "JSON records",
        {"train/0.jpg": ["An owl.", "/train"], "test/0.jpg": ["/test"]},
    ),
    "image folder with one table": (
        {"metadata.csv": "file_name,text\ntrain/0.jpg,An owl.\ntest/0.jpg,A fox.\n"},
        "table",
        {"train/0.jpg": ["An owl.", "/train"], "test/0.jpg": ["A fox.", "/test"]},
    ),
    "competition": (
        {
            "train.csv": "image_id,label\n1,owl\n",
            "test.csv": "image_id,label\n1,fox\n",
            "sample_submission.csv": "image_id,label\n1,0\n",
        },
        "table",
        {"train_images/1.jpg": ["@owl", "/train"], "test_images/1.jpg": ["@fox", "/test"]},
    ),
    "label bits": (
        {
            "database.txt": "x/a b.jpg 1 0\nx/c.jpg 0 0\n",
            "train.txt": "x/a b.jpg 1 0\n",
            "test.txt": "x/d.jpg 1 1\n",
            "classes.txt": "owl\nfox\n",
        },
        "list of pictures",
        {
            "x/a b.jpg": ["@owl", "/train"],
            "x/c.jpg": ["/database"],
            "x/d.jpg": ["@owl", "@fox", "/test"],
        },
    ),
    "class numbers": (
        {"list.txt": "a.jpg 0\nb.jpg 1\n"},
        "list of pictures",
        {"a.jpg": ["@0"], "b.jpg": ["@1"]},
    ),
    "yolo by split": (
        {
            "data.yaml": "nc: 2\nnames: [no, 'barn owl']\n",
            "train/labels/a.txt": "1 .5 .5 .1 .1\n0 0.1 0.1 0.2 0.2 0.3 1e-2\n1 .2 .2 .1 .1\n",
            "valid/labels/b.txt": "",
        },
        "folder of pictures with YOLO files",
        {"train/images/a.jpg": ["@barn owl", "@no", "/train"], "valid/images/b.jpg": ["/test"]},
    ),
    "darknet": (
        {
            "obj.names": "fox\nowl\n",
            "obj/a.txt": "1 .5 .5 .1 .1\n",
            "train.txt": "data/obj/a.jpg\n",
        },
        "folder of pictures with YOLO files",
        {"obj/a.jpg": ["@owl", "/train"]},
    ),
    "img2dataset's files": (
        {
            "00000/01.txt": "owl, barn",
            "00000/01.json": {"caption": "owl, barn", "url": "https://example.org/a"},
            "00000.parquet": "its rows again",
            "00000_stats.json": {"count": 1},
        },
        "folder of pictures",
        {"00000/01.jpg": ["owl, barn"]},
    ),
}


@pytest.mark.parametrize(("files", "layout", "expected"), FOLDERS.values(), ids=FOLDERS)
def test_a_published_folder_is_recognised(tmp_path, files, layout, expected):
    dataset = load(fill(pictures(tmp_path, *expected), files))
    assert (dataset.layout, said(dataset)) == (layout, expected)


@pytest.mark.parametrize(
    "files",
    [
        {"trip/owls/best.csv": "file,tags\na.jpg,sharp\n"},
        {"words.json": {"elsewhere.jpg": "An owl."}},
        {"budget.xlsx": "damaged"},
        {"backup.tar": "not opened"},
        {"one.txt": "a.jpg\tAn owl sleeps.\n", "two.json": {"a.jpg": "It is a fox."}},
        {"texts/a.txt": "An owl."},
    ],
    ids=lambda files: min(files),
)
def test_a_file_that_was_not_used_is_named(tmp_path, files):
    dataset = load(fill(pictures(tmp_path, "trip/owls/a.jpg", "home/b.jpg"), files))
    assert said(dataset) == {"home/b.jpg": ["@home"], "trip/owls/a.jpg": ["@trip", "@owls"]}
    assert min(files) in problems_of(dataset)


def test_pictures_that_a_table_leaves_out_are_counted_and_a_flag_reads_them(tmp_path):
    fill(pictures(tmp_path, "owls/a.jpg", "foxes/b.jpg"), {"a.csv": "file\nowls/a.jpg\n"})
    assert "(1, such as foxes/b.jpg) were left out. --no-manifest" in problems_of(load(tmp_path))
    assert load(tmp_path, no_manifest=True).labels == [("foxes",), ("owls",)]


def test_a_folder_that_was_unpacked_twice_gives_each_picture_once(tmp_path):
    fill(pictures(tmp_path, "set/a.jpg", "set/set/a.jpg"), {"list.txt": "a.jpg 4"})
    assert said(load(tmp_path)) == {"set/a.jpg": ["@4"]}


def test_equal_ids_in_two_splits_are_two_items(tmp_path):
    fill(tmp_path, {"train.csv": "id,tags\n1,owl\n", "test.csv": "id,tags\n1,fox\n"})
    assert said(load(tmp_path)) == {"1": ["#owl", "/train"], "test/1": ["#fox", "/test"]}


def test_a_line_with_too_few_bits_is_skipped_by_name(read):
    dataset = read("a.jpg 0 1 0\nb.jpg 1 0\nc.jpg 1 0 0\n", "list.txt")
    assert dataset.ids == ["a.jpg", "c.jpg"]
    assert "line 2: Skipped. It does not have 3 label bits" in problems_of(dataset)


VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=6,
)
QUICK = settings(max_examples=60, suppress_health_check=list(HealthCheck))


@QUICK
@given(
    document=st.dictionaries(st.text(), st.lists(VALUES, max_size=4), max_size=3),
    indent=st.sampled_from([None, 1]),
    chunk=st.integers(1, 40),
    cut=st.floats(0, 0.99),
)
def test_a_json_stream_agrees_with_the_whole_parse_however_it_is_cut(document, indent, chunk, cut):
    def streamed(text):
        stream = JsonStream(io.StringIO(text), "a.json", chunk=chunk)
        return {key: [value for _, value in stream.elements()] for key in stream.members()}

    text = json.dumps(document, indent=indent)
    assert streamed(text) == document
    with pytest.raises(Malformed, match=r"a\.json line"):
        streamed(text[: int(cut * len(text))])


@QUICK
@given(
    rows=st.dictionaries(
        st.builds(
            "{}{}{}.jpg".format,
            st.sampled_from("aé"),
            st.text("ab #", max_size=4),
            st.integers(0, 9),
        ),
        st.lists(st.booleans(), min_size=3, max_size=3),
        min_size=1,
    ),
    gap=st.sampled_from([" ", "\t", ",", "  "]),
    end=st.sampled_from(["\n", "\r\n", " \n\n"]),
)
def test_any_list_of_label_bits_reads_back(read, rows, gap, end):
    lines = (gap.join([name, *(str(int(bit)) for bit in bits)]) for name, bits in rows.items())
    assert said(read(end.join(lines), "list.txt")) == {
        name: [f"@{at}" for at, bit in enumerate(bits, 1) if bit] for name, bits in rows.items()
    }


KEYS = "id image_id file_name filename caption category_id name sentences raw segments_info split"
RECORDS = st.lists(st.dictionaries(st.sampled_from(KEYS.split()), VALUES) | VALUES, max_size=3)


@QUICK
@given(
    document=st.dictionaries(
        st.sampled_from(["images", "annotations", "categories", "data", "a.jpg"]), RECORDS
    )
)
def test_any_annotations_give_items_or_a_clean_error(read, document):
    try:
        dataset = read(json.dumps(document), "a.json")
    except SSMHError as error:
        assert "a.json" in error.message
    else:
        assert len(set(dataset.ids)) == len(dataset) > 0
        assert all(isinstance(word, str) for words in said(dataset).values() for word in words)


@pytest.mark.parametrize("key", ["file_names", "frames_file_names"])
def test_a_hugging_face_row_with_several_pictures_gives_an_item_for_each(tmp_path, key):
    rows = [{key: ["a.jpg", "b.jpg"], "text": "Two owls"}, {key: ["c.jpg"], "text": "A fox"}]
    files = dict.fromkeys(["a.jpg", "b.jpg", "c.jpg"])
    fill(tmp_path, files | {"metadata.jsonl": "\n".join(map(json.dumps, rows))})
    assert said(load(tmp_path)) == {
        "a.jpg": ["Two owls"],
        "b.jpg": ["Two owls"],
        "c.jpg": ["A fox"],
    }


@pytest.mark.parametrize(("key", "labels"), [(None, "@dog @2"), ("supercategory", "@dog @animal")])
def test_a_null_name_of_a_coco_category_is_no_name(tmp_path, key, labels):
    coco = {
        "images": [{"id": 1, "file_name": "a.jpg"}],
        "annotations": [{"image_id": 1, "category_id": number} for number in (1, 2)],
        "categories": [
            {"id": 1, "name": "dog", "supercategory": None},
            {"id": 2, "name": None, "supercategory": "animal"},
        ],
    }
    fill(tmp_path, {"a.jpg": None, "objects.json": coco})
    assert said(load(tmp_path / "objects.json", label_key=key)) == {"a.jpg": labels.split()}
