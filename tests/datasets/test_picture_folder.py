import struct

import numpy as np
import pytest
from PIL import Image, PngImagePlugin

from ssmh.datasets import ReadOptions, read_dataset
from ssmh.errors import SSMHError
from ssmh.items import Text, Words
from tests.datasets.helpers import fill, picture, pictures, problems_of, tags_of

XMP = """<?xpacket begin="\ufeff"?><x:xmpmeta xmlns:x="adobe:ns:meta/">
<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">
<rdf:Description xmlns:dc="http://purl.org/dc/elements/1.1/">
<dc:creator><rdf:Seq><rdf:li>not a tag</rdf:li></rdf:Seq></dc:creator>
<dc:subject><rdf:Bag><rdf:li>sky</rdf:li><rdf:li>café</rdf:li></rdf:Bag></dc:subject>
</rdf:Description></rdf:RDF></x:xmpmeta><?xpacket end="w"?>"""


def with_iptc(encoding):
    words = (word.encode(encoding) for word in ("sky", "café"))
    records = b"".join(b"\x1c\x02\x19" + struct.pack(">H", len(word)) + word for word in words)
    block = b"Photoshop 3.0\x008BIM\x04\x04\0\0" + struct.pack(">I", len(records)) + records
    return b"\xff\xd8\xff\xed" + struct.pack(">H", len(block) + 2) + block + picture()[2:]


def with_png_xmp():
    info = PngImagePlugin.PngInfo()
    info.add_itxt("XML:com.adobe.xmp", XMP)
    return picture("PNG", pnginfo=info)


def with_windows_keywords():
    exif = Image.Exif()
    exif[0x9C9E] = "sky;café\0".encode("utf-16-le")
    return picture(exif=exif)


def claiming_200_megapixels():
    content = picture(xmp=XMP.encode())
    size = content.index(b"\xff\xc0") + 5
    return content[:size] + struct.pack(">HH", 12240, 16320) + content[size + 4 :]


def test_subfolders_are_labels_and_there_is_no_text_without_tags(tmp_path):
    names = ["loose.jpg", "pets/dogs/10.JPG", "pets/dogs/2.jpg", "train/a.png", "unlabelled/b.jpg"]
    dataset = read_dataset(pictures(tmp_path, *names))
    assert list(zip(dataset.ids, dataset.labels, strict=True)) == [
        ("loose.jpg", ()),
        ("pets/dogs/2.jpg", ("pets", "dogs")),
        ("pets/dogs/10.JPG", ("pets", "dogs")),
        ("train/a.png", ("train",)),
        ("unlabelled/b.jpg", ()),
    ]
    assert list(dataset.columns) == ["image"]
    assert set(read_dataset(tmp_path, ReadOptions(label_key="none")).labels) == {()}


def test_train_and_val_folders_are_splits(tmp_path):
    dataset = read_dataset(pictures(tmp_path, "train/cat/a.jpg", "val/cat/b.jpg"))
    assert (dataset.splits, dataset.labels) == (["train", "test"], [("cat",), ("cat",)])


def test_system_files_and_link_loops_are_passed_over_and_content_finds_the_rest(tmp_path):
    pictures(tmp_path, "a.jpg", "._a.jpg", ".cache/b.jpg", "__MACOSX/c.jpg", "no suffix")
    fill(tmp_path, {"._items.csv": b"\0\5", "Thumbs.db": "x", "film.mov": "x", "cut.png": ""})
    (tmp_path / "loop").symlink_to(tmp_path)
    dataset = read_dataset(tmp_path)
    assert dataset.ids == ["a.jpg", "cut.png", "no suffix"]
    assert "left out: 1, such as film.mov" in problems_of(dataset)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.txt", "sky, café"),
        ("a.jpg.txt", "sky;café;\n"),
        ("A.TXT", "sky\r\ncafé\r\n".encode("utf-16")),
        ("a.txt", "sky\rcafé".encode("cp1252")),
        ("a.txt", "#sky #cafe\u0301"),
        ("a.xmp", XMP),
    ],
    ids=range(6),
)
def test_sidecars_give_tags(tmp_path, name, content):
    fill(pictures(tmp_path, "a.jpg", "b.jpg"), {name: content})
    assert tags_of(read_dataset(tmp_path)) == [["sky", "café"], None]


def test_a_sidecar_with_a_sentence_is_a_caption(tmp_path):
    fill(pictures(tmp_path, "a.jpg"), {"a.txt": "A dog, running on the beach.\n"})
    assert read_dataset(tmp_path).columns["text"] == [Text("A dog, running on the beach.")]


@pytest.mark.parametrize(
    ("content", "captions"),
    [
        ("A dog runs on the beach.\r\n\r\nIs that a dog?\r\n", 2),
        ("A dog runs along the edge of\nthe sea, with a stick.\n", 1),
    ],
)
def test_captions_in_a_sidecar_join_the_pictures_keywords(tmp_path, content, captions):
    fill(tmp_path, {"a.jpg": picture(xmp=XMP.encode()), "a.txt": content})
    [given] = read_dataset(tmp_path).columns["text"]
    assert isinstance(given, Words)
    assert (list(given.weights), len(given.captions)) == (["sky", "café"], captions)
    assert " ".join(given.captions).split() == content.split()


EMBEDDED = {
    "jpeg xmp": lambda: picture(xmp=XMP.encode()),
    "webp xmp": lambda: picture("WEBP", xmp=XMP.encode()),
    "avif xmp": lambda: picture("AVIF", xmp=XMP.encode()),
    "tiff xmp": lambda: picture("TIFF", tiffinfo={700: XMP.encode()}),
    "png xmp": with_png_xmp,
    "iptc": lambda: with_iptc("utf-8"),
    "iptc in latin-1": lambda: with_iptc("latin-1"),
    "windows": with_windows_keywords,
    "200 megapixels": claiming_200_megapixels,
}


@pytest.mark.parametrize("make", EMBEDDED.values(), ids=EMBEDDED)
def test_embedded_keywords_join_those_of_a_sidecar(tmp_path, make):
    fill(tmp_path, {"a.jpg": make(), "a.txt": "sun"})
    assert tags_of(read_dataset(tmp_path)) == [["sun", "sky", "café"]]


def test_xml_entities_are_never_expanded(tmp_path):
    packet = '<!DOCTYPE x [<!ENTITY e "boom">]>' + XMP.partition("?>")[2].replace("sky", "&e;")
    fill(pictures(tmp_path, "a.jpg"), {"a.xmp": packet})
    assert "text" not in read_dataset(tmp_path).columns


def test_a_folder_is_read_through_its_one_manifest(tmp_path):
    fill(pictures(tmp_path, "a.jpg", "b.jpg"), {"list.csv": "file,tags\nb.jpg,sky\n"})
    dataset = read_dataset(tmp_path)
    assert dataset.ids == ["b.jpg"]
    assert "list.csv" in problems_of(dataset)


@pytest.mark.parametrize("table", ["month,cost\nMay,5\n", "description,cost\nlens,5\n", ""])
def test_a_table_of_something_else_does_not_hide_the_pictures(tmp_path, table):
    dataset = read_dataset(fill(pictures(tmp_path, "a.jpg"), {"costs.csv": table}))
    assert dataset.ids == ["a.jpg"]
    assert "costs.csv" in problems_of(dataset)


def test_two_data_sets_in_a_folder_are_a_choice(tmp_path):
    np.savez(fill(tmp_path, {"items.csv": "tags\nsky\n"}) / "arrays.npz", I_tr=np.eye(2))
    with pytest.raises(SSMHError, match=r"items\.csv, arrays\.npz\. Give the path"):
        read_dataset(tmp_path)


@pytest.mark.parametrize(
    ("name", "message"),
    [("", "holds no picture"), ("gone.csv", "does not exist"), (".xlsx/a.ods", "as CSV")],
)
def test_a_path_with_no_data_set_says_so(tmp_path, name, message):
    with pytest.raises(SSMHError, match=message):
        read_dataset(fill(tmp_path, {".xlsx/a.ods": "x"}) / name)
