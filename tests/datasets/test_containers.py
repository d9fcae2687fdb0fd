"""Files that hold the pictures or their vectors themselves."""

import gzip
import io
import json
import tarfile
import tracemalloc
import zipfile
from datetime import datetime

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from ssmh.errors import SSMHError, TooLarge
from tests.datasets.helpers import fill, load, picture, problems_of, said

DARK, LIGHT = picture(shade=20), picture(shade=230)


def tar(members, mode="w"):
    with tarfile.open(fileobj=(packed := io.BytesIO()), mode=mode) as archive:
        for name, content in members.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return packed.getvalue()


def parquet(columns, features=None):
    arrow, writer = map(pytest.importorskip, ("pyarrow", "pyarrow.parquet"))
    about = {"huggingface": json.dumps({"info": {"features": features or {}}})}
    writer.write_table(arrow.table(columns, metadata=about), packed := io.BytesIO())
    return packed.getvalue()


def contents(dataset):
    return [given.source.read_bytes() for given in dataset.columns["image"]]


@pytest.mark.parametrize("mode", ["", "gz", "bz2", "xz"])
def test_a_tars_files_join_by_name_wherever_they_lie(tmp_path, mode):
    first = {
        "./0.cls": b"3\n",
        "1.jpg": LIGHT,
        "0.jpg": DARK,
        "._0.jpg": b"x",
        "0.txt": b"owl, barn",
    }
    second = {"0.jpg": LIGHT, "0.json": b'{"caption": "A fox.", "tags": ["snow"], "width": 8}'}
    ending = f".tar.{mode}".rstrip(".")
    shards = {f"train-000{ending}": first, f"test-000{ending}": second}
    dataset = load(fill(tmp_path, {name: tar(each, f"w:{mode}") for name, each in shards.items()}))
    assert list(said(dataset).values()) == [
        ["owl, barn", "@3", "/train"],
        ["/train"],
        ["#snow", "A fox.", "/test"],
    ]
    assert contents(dataset) == [DARK, LIGHT, LIGHT]
    assert dataset.metadata[2]["width"] == 8


def test_a_key_ends_at_its_first_dot_and_bare_pictures_take_their_folders(read):
    assert said(read(tar({"7.left.jpg": DARK, "7.en.txt": b"Owl"}), "a.tar")) == {
        "7.left.jpg": ["Owl"]
    }
    classes = tar({"all/owl/1.jpg": DARK, "all/fox/1.jpg": DARK})
    assert read(classes, "a.tar").labels == [("owl",), ("fox",)]


def test_nothing_is_written_where_a_tar_says(tmp_path):
    fill(tmp_path, {"in/a.tgz": tar({"../out.jpg": DARK, f"{tmp_path}/abs.jpg": LIGHT}, "w:gz")})
    assert contents(load(tmp_path / "in/a.tgz")) == [DARK, LIGHT]
    assert [path.name for path in tmp_path.rglob("*")] == ["in", "a.tgz"]


@pytest.mark.parametrize("name", ["a.tar", "a.tgz", "a.parquet"])
def test_pictures_are_not_held_in_memory(tmp_path, name):
    random = np.random.default_rng(0)
    many = {f"{n}.jpg": DARK + random.bytes(20_000) for n in range(600)}
    if name == "a.parquet":
        fill(tmp_path, {name: parquet({"jpg": list(many.values())})})
    else:
        fill(tmp_path, {name: tar(many) if name == "a.tar" else gzip.compress(tar(many), 0)})
    tracemalloc.start()
    dataset = load(tmp_path / name)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6_000_000
    assert contents(dataset) == list(many.values())


def header(name, size, kind=tarfile.REGTYPE):
    member = tarfile.TarInfo(name)
    member.size, member.type = size, kind
    return member.tobuf()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gzip.compress(header("a.jpg", 2**32)), "'a.jpg' of 4,294,967,296 bytes.*256 MiB"),
        (gzip.compress(header("a.bin", 2**28)), "limit is 100 times its size"),
        (header("long", 2**30, tarfile.GNUTYPE_LONGNAME), "a header of"),
        (tar({"inner.tar": tar({"a.jpg": DARK})}), "inside an archive are not opened"),
        (tar({"a.jpg": DARK, "b.jpg": DARK})[:1536], "cut off"),
    ],
    ids=["member", "expansion", "header", "nested", "cut"],
)
def test_an_archive_past_a_limit_is_refused(read, content, message):
    with pytest.raises(SSMHError, match=message):
        read(content, "a.tar")


@settings(max_examples=60, suppress_health_check=list(HealthCheck))
@given(
    name=st.sampled_from(["a.tar", "a.tgz", "a.parquet"]),
    at=st.floats(0, 0.99),
    byte=st.binary(min_size=1, max_size=1),
)
def test_a_damaged_container_gives_items_or_a_clean_error(read, name, at, byte):
    members = {"0.jpg": DARK, "0.json": b'{"caption": "An owl."}'}
    whole = {"a.tar": tar(members)[:3584], "a.tgz": tar(members, "w:gz")}.get(name)
    whole = whole or parquet({"jpg": [DARK], "caption": ["An owl."]})
    at = int(at * len(whole))
    try:
        assert len(read(whole[:at] + byte + whole[at + 1 :], name)) == 1
    except SSMHError as error:
        assert name in error.message


def test_a_hub_repository_gives_pictures_class_names_and_splits(tmp_path):
    def shard(*rows):
        images = [{"bytes": content, "path": path} for content, path, _ in rows]
        columns = {"image": images, "label": [label for *_, label in rows]}
        return parquet(columns, {"label": {"names": ["owl, barn", "fox"], "_type": "ClassLabel"}})

    files = {
        "data/train-00000-of-00001.parquet": shard((DARK, "1.jpg", 0), (LIGHT, "1.jpg", 1)),
        "data/test-00000-of-00001.parquet": shard((DARK, None, -1)),
        "preview.png": picture("PNG"),
    }
    dataset = load(fill(tmp_path, files))
    assert list(said(dataset).values()) == [["@owl, barn", "/train"], ["@fox", "/train"], ["/test"]]
    assert contents(dataset) == [DARK, LIGHT, DARK]


def test_img2datasets_rows_go_by_their_keys_and_failed_ones_are_left_out(read):
    about = {"key": ["007", "008"], "status": ["success", "failed_to_download"]}
    dataset = read(parquet(about | {"caption": ["Owl", "Fox"], "jpg": [DARK, None]}), "a.parquet")
    assert (said(dataset), contents(dataset)) == ({"007": ["Owl"]}, [DARK])


@pytest.mark.parametrize("repeats", [1, 3], ids=["as short as a box", "long"])
def test_vectors_in_parquet_are_features(read, repeats):
    vectors = [[0.5, 1.0] * repeats, [2.0, 3.0] * repeats]
    columns = {"id": [1, 2], "embedding": vectors, "caption": ["An owl.", None]}
    dataset = read(parquet(columns | {"day": [datetime(2020, 1, 2)] * 2}), "a.parquet")
    assert [given.values.tolist() for given in dataset.columns["image"]] == columns["embedding"]
    assert said(dataset) == {"1": ["An owl."], "2": []}
    assert dataset.metadata[0] == {"day": "2020-01-02T00:00:00"}


def npy(array):
    np.save(saved := io.BytesIO(), array)
    return saved.getvalue()


IMAGES, TEXTS = np.arange(1, 73, dtype=np.float16).reshape(12, 6), np.eye(12, 5) + 1


def test_clip_retrievals_output_keeps_its_rows_together(tmp_path):
    for n in range(12):
        about = parquet({"image_path": [f"{n}.jpg"], "caption": [f"Owl number {n}."]})
        files = {
            f"img_emb/img_emb_{n}.npy": npy(IMAGES[[n]]),
            f"text_emb/text_emb_{n}.npy": npy(TEXTS[[n]]),
        }
        fill(tmp_path, files | {f"metadata/metadata_{n}.parquet": about})
    dataset = load(tmp_path)
    assert (dataset.layout, dataset.ids) == ("clip-retrieval", [f"{n}.jpg" for n in range(12)])
    for name, expected in (("image", IMAGES), ("text", TEXTS)):
        np.testing.assert_array_equal([given.values for given in dataset.columns[name]], expected)
    assert "'caption'. To use a column, name it with --text-key" in problems_of(dataset)
    assert said(load(tmp_path, text_key="caption"))["11.jpg"] == ["Owl number 11."]


@pytest.mark.parametrize(
    "pattern", ["{key}_{n}.npy", "{key}/{key}_{n}.npy", "{key}/part-{n:03}.npy"]
)
def test_sharded_arrays_join_in_the_order_of_their_numbers(tmp_path, pattern):
    arrays = {"img_emb": IMAGES, "text_emb": TEXTS, "labels": np.arange(12)}
    for key, array in arrays.items():
        shards = enumerate(np.array_split(array, 11))
        fill(tmp_path, {pattern.format(key=key, n=n): npy(shard) for n, shard in shards})
    dataset = load(tmp_path)
    np.testing.assert_array_equal(dataset.columns["image"], IMAGES)
    assert dataset.labels == [(str(n),) for n in range(12)]
    (tmp_path / pattern.format(key="labels", n=4)).unlink()
    with pytest.raises(SSMHError, match="not numbered as the others"):
        load(tmp_path)


def test_a_workbooks_sheets_add_up_and_cells_read_as_they_show(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.append(["Notes on the archive"])
    for split, day in (("train", datetime(2020, 1, 2)), ("test", None)):
        sheet = book.create_sheet(split)
        for row in (["Owls"], [], [None, "File", "Class", "Day"], [None, f"{split}.jpg", 7, day]):
            sheet.append(row)
        sheet["C4"].number_format = "000"
    book.save(tmp_path / "a.xlsx")
    dataset = load(tmp_path / "a.xlsx")
    assert said(dataset) == {"train.jpg": ["@007", "/train"], "test.jpg": ["@007", "/test"]}
    assert dataset.metadata == [{"day": "2020-01-02"}, {}]
    assert "The sheet 'Sheet' was left out" in problems_of(dataset)


def test_a_workbook_that_would_unpack_to_gigabytes_is_refused(tmp_path):
    pytest.importorskip("openpyxl")
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w") as archive:
        archive.writestr("xl/sharedStrings.xml", "")
        archive.infolist()[0].file_size = 2**31
    with pytest.raises(TooLarge, match="100 times its size"):
        load(tmp_path / "a.xlsx")
