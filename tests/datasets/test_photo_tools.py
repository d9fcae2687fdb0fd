"""What photo managers write, and the folders that cameras and people make."""

import struct

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from ssmh.datasets.photos import takeout, xmp
from ssmh.datasets.photos.folder_names import read_folder_names
from tests.datasets.helpers import fill, load, picture, pictures, problems_of, said

SPACES = {
    "dc": "http://purl.org/dc/elements/1.1/",
    "lr": "http://ns.adobe.com/lightroom/1.0/",
    "digiKam": "http://www.digikam.org/ns/1.0/",
    "exif": "http://ns.adobe.com/exif/1.0/",
    "photoshop": "http://ns.adobe.com/photoshop/1.0/",
    "xmp": "http://ns.adobe.com/xap/1.0/",
    "ext": "http://iptc.org/std/Iptc4xmpExt/2008-02-29/",
}
FACES = xmp.EMPTY.replace(
    b"</rdf:RDF>",
    b"""<rdf:Description xmlns:rs="http://www.metadataworkinggroup.com/schemas/regions/"
    xmlns:MP="http://ns.microsoft.com/photo/1.2/" xmlns:RI="http://ns.microsoft.com/photo/1.2/t/RegionInfo#"
    xmlns:Reg="http://ns.microsoft.com/photo/1.2/t/Region#">
    <rs:Regions rdf:parseType="Resource"><rs:RegionList><rdf:Bag>
      <rdf:li><rdf:Description rs:Name="Ines" rs:Type="Face"/></rdf:li>
      <rdf:li rdf:parseType="Resource"><rs:Name>Olu</rs:Name></rdf:li>
    </rdf:Bag></rs:RegionList></rs:Regions>
    <MP:RegionInfo rdf:parseType="Resource"><RI:Regions><rdf:Bag>
      <rdf:li Reg:PersonDisplayName="Mei"/>
    </rdf:Bag></RI:Regions></MP:RegionInfo></rdf:Description></rdf:RDF>""",
)


def packet(**fields):
    body = ""
    for field, values in fields.items():
        prefix, name = field.split("_")
        listed = "".join(f"<rdf:li>{value}</rdf:li>" for value in values)
        body += f'<{name} xmlns="{SPACES[prefix]}"><rdf:Bag>{listed}</rdf:Bag></{name}>'
    described = f"<rdf:Description>{body}</rdf:Description></rdf:RDF>"
    return xmp.EMPTY.replace(b"</rdf:RDF>", described.encode())


def tagged(iptc=(), exif=(), **fields):
    """A JPEG with IPTC fields and EXIF tags by their numbers, and XMP fields by their names."""
    tags = Image.Exif()
    tags.update(exif)
    records = b"".join(struct.pack(">BBBH", 28, 2, n, len(text)) + text for n, text in iptc)
    block = b"Photoshop 3.0\x008BIM\x04\x04\0\0" + struct.pack(">I", len(records)) + records
    rest = picture(exif=tags, xmp=packet(**fields))[2:]
    return b"\xff\xd8\xff\xed" + struct.pack(">H", len(block) + 2) + block + rest


PHOTOS = {
    "three kinds of keywords": (
        tagged(
            [(25, b"owl"), (25, b"barn")], {0x9C9E: "dusk".encode("utf-16-le")}, dc_subject=["Owl"]
        ),
        ["#Owl", "#barn", "#dusk"],
    ),
    "a lossy copy": (tagged([(25, "?ód?".encode())], dc_subject=["Łódź"]), ["#Łódź"]),
    "lightroom": (tagged(lr_hierarchicalSubject=["Birds|Owl"]), ["#Birds", "#Owl"]),
    "digikam": (
        tagged(dc_subject=["AC/DC"], digiKam_TagsList=["Birds/Owl", "_Digikam_Internal_Tags_/x"]),
        ["#AC/DC", "#Birds", "#Owl"],
    ),
    "darktable": (
        tagged(
            dc_subject=["darktable", "exported", "format", "nef", "owl"],
            lr_hierarchicalSubject=["darktable|exported", "darktable|format|nef", "owl", "format"],
        ),
        ["#owl", "#format"],
    ),
    "a description in each place": (
        tagged([(120, b"An owl at du")], {270: "An owl"}, dc_description=["An owl at dusk."]),
        ["An owl at dusk."],
    ),
    "an iptc caption": (tagged([(120, b"An owl; asleep")]), ["An owl; asleep"]),
    "an exif description": (tagged(exif={270: "Café".encode()}), ["Café"]),
    "a camera's own name": (tagged(exif={270: "OLYMPUS DIGITAL CAMERA   "}), []),
    "a slogan": (tagged(exif={270: "SAMSUNG TECHWIN CO."}, dc_description=["Pentax Image"]), []),
    "the camera's make and model": (tagged(exif={270: "Zorki Z-4", 271: "ZORKI", 272: "Z-4"}), []),
    "a maker in a sentence": (tagged(exif={270: "Canon at the fort"}), ["Canon at the fort"]),
    "a title and a description": (
        tagged([(5, b"Barn o")], dc_title=["Barn owl"], dc_description=["At dusk."]),
        ["At dusk.", "Barn owl"],
    ),
    "an iptc title and headline": (tagged([(5, b"Owl"), (105, b"Seen")]), ["Owl", "Seen"]),
    "a windows title": (tagged(exif={0x9C9B: "Owl".encode("utf-16-le")}), ["Owl"]),
    "a file's name for a title": (tagged(dc_title=["P1010042.JPG"]), []),
    "faces": (picture(xmp=FACES), ["#Ines", "#Olu", "#Mei"]),
    "people shown": (tagged(ext_PersonInImage=["Ines"]), ["#Ines"]),
    "joined keywords": (
        tagged([(25, b"owl,barn"), (25, b"Ely, UK")]),
        ["#owl", "#barn", "#Ely, UK"],
    ),
}


@pytest.mark.parametrize(("content", "expected"), PHOTOS.values(), ids=PHOTOS)
def test_embedded_words(tmp_path, content, expected):
    assert said(load(fill(tmp_path, {"a.jpg": content}))) == {"a.jpg": expected}


WORDS = st.lists(
    st.sampled_from(["owl", "Birds", "a|b", "c,d", "darktable", "jpg", "<&>"]), unique=True
)


@settings(max_examples=50)
@given(tags=WORDS, labels=WORDS)
def test_written_keywords_read_back_whatever_hierarchies_the_packet_keeps(tags, labels):
    old = packet(lr_hierarchicalSubject=["Birds|owl", "darktable|format|jpg"])
    removed = [tag for tag in ("Birds", "owl") if tag not in tags]
    back = xmp.read_packet(xmp.with_keywords(old, tags, labels, overrule=True, removed=removed))
    assert (back.tags, back.labels) == (tags, labels)


LONG = "a_name_that_is_longer_than_takeout_lets_a_name_be"


@pytest.mark.parametrize(
    ("photo", "sidecar"),
    [
        ("a.jpg", "a.jpg.json"),
        ("a.jpg", "a.json"),
        ("A.JPG", "A.JPG.supplemental-metadata.json"),
        ("a-edited.jpg", "a.jpg.suppl.json"),
        ("a-ha editado.jpg", "a.jpg.json"),
        ("a-измененный.jpg", "a.jpg.json"),
        ("a-1-muok(1).jpg", "a-1.jpg(1).json"),
        ("a(1).jpg", "a.jpg.supplemental-metadata(1).json"),
        ("a(1).jpg", "a(1).jpg.json"),
        (f"{LONG}.jpg", f"{LONG[:46]}.json"),
    ],
)
def test_takeout_gives_the_caption_the_people_and_the_time(tmp_path, photo, sidecar):
    facts = {"title": photo, "description": "Dusk", "people": [{"name": "Grandma"}]}
    album = pictures(tmp_path / "Takeout/Google Photos/Owls", photo, "b.jpg")
    fill(album, {sidecar: facts | {"photoTakenTime": {"timestamp": "86461"}}})
    dataset = load(tmp_path)
    assert list(said(dataset).values()) == [["#Grandma", "Dusk", "@Owls"], ["@Owls"]]
    assert dataset.metadata == [{"taken": "1970-01-02T00:01:01"}, {}]


@settings(max_examples=100)
@given(
    stem=st.from_regex(r"[a-z0-9_ ]{0,50}[0-9]", fullmatch=True), copy=st.sampled_from(["", "(2)"])
)
def test_a_takeout_name_is_matched_wherever_it_was_cut(stem, copy):
    key = takeout.json_key(f"{stem}.jpg.supplemental-metadata"[:46] + f"{copy}.json")
    assert key in takeout.picture_keys(f"{stem}{copy}.jpg")
    assert key not in takeout.picture_keys(f"{stem}(7).jpg")


@pytest.mark.parametrize(
    "expected",
    [
        {"2019/03/owls": "@owls", "2019/March/07": "", "14.08.2020": "", "Photos from 2018": ""},
        {"DCIM/101APPLE": "", "DCIM/Camera": "", "camera": "@camera", "100_0412": ""},
        {"00017": "", "part-0002": "", "7": "@7", "012": "@012", "may": "@may"},
        {"export/all/owls": "@owls", "export/all/foxes": "@foxes"},
        {"Takeout/Google Fotos/Fotos von 2019": "", "Takeout/Google Fotos/Rom 2019": "@Rom 2019"},
        {"Takeout 2/Google フォト/2019 年の写真": "", "Takeout/Zdjęcia Google/Zdjęcia z 2019": ""},
        {"Foto's uit 2019": "", "Фото 2019 г": "", "2019년의 사진": "", "Kuvat vuodelta 2019": ""},
        {"Fotos de Roma 2019": "@Fotos de Roma 2019", "Photoshoot 2019": "@Photoshoot 2019"},
        {"owls": "@owls"},
        {"owl_dataset": ""},
        {"train": "/train"},
        {"train": "@train", "bus": "@bus"},
        {"set/train/owls": "@owls /train", "set/val/owls": "@owls /test"},
        {"seg_train/owls": "@owls /train", "seg_test/owls": "@owls /test", "misc": "@misc"},
        {"owls/train": "@owls /train", "owls/test": "@owls /test", "foxes": "@foxes"},
        {"vehicles/train": "@vehicles @train", "owls": "@owls"},
    ],
    ids=lambda expected: ",".join(expected),
)
def test_only_folders_that_are_classes_give_labels(tmp_path, expected):
    dataset = load(pictures(tmp_path, *(f"{folder}/a.jpg" for folder in expected)))
    assert {k.removesuffix("/a.jpg"): " ".join(v) for k, v in said(dataset).items()} == expected


PATHS = st.lists(st.sampled_from(["owls/", "2020/", "07/", "DCIM/", "00001/", "x/"]), max_size=3)


@settings(max_examples=100)
@given(old=st.sets(PATHS.map("".join)), new=st.sets(PATHS.map("".join)))
def test_new_photos_change_no_label_in_a_library_of_several_folders(old, new):
    old |= {"home/", "trips/"}
    before, after = (read_folder_names(each, all_labels=False)[0] for each in (old, old | new))
    assert before.items() <= after.items()


def test_only_takeouts_json_is_shared_with_a_longer_name(tmp_path):
    fill(tmp_path, {"a.jpg": None, "a-night.jpg": None, "a.jpg.json": {"caption": "Noon"}})
    assert said(load(tmp_path)) == {"a.jpg": ["Noon"], "a-night.jpg": []}


def taken_at(seconds, **more):
    return {"photoTakenTime": {"timestamp": str(seconds)}, **more}


@pytest.mark.parametrize(
    "part", ["Takeout 2", "Takeout (1)", "takeout-20240101T000000Z-002/Takeout"]
)
def test_a_takeout_in_parts_is_one_export_without_its_bin(tmp_path, part):
    files = {
        "Takeout/Google Fotos/Eulen/a.jpg": None,
        f"{part}/Google Fotos/Eulen/a.jpg.json": taken_at(9, description="Kauz", trashed=False),
        f"{part}/Google Fotos/Igel/a.jpg": None,
        "Takeout/Google Fotos/Papierkorb/b.jpg": None,
        "Takeout/Google Fotos/Papierkorb/b-bearbeitet.jpg": None,
        f"{part}/Google Fotos/Papierkorb/b.jpg.json": taken_at(9, trashed=True),
    }
    dataset = load(fill(tmp_path, files))
    assert sorted(said(dataset).values()) == [["@Igel"], ["Kauz", "@Eulen"]]
    assert "Recycle bins and snapshots were skipped: 2" in problems_of(dataset)


@pytest.mark.parametrize(
    ("bundle", "original", "previews"),
    [
        ("P.photoslibrary", "originals/A/x.jpg", ["resources/derivatives/masters/A/x.jpg"]),
        ("iPhoto Library", "Masters/2012/Roll 7/x.jpg", ["Thumbnails/x.jpg", "Previews/x.jpg"]),
        ("L.lrlibrary", f"{'5e' * 16}/originals/2020/x.jpg", [f"{'5e' * 16}/previews/x.jpg"]),
        ("C.cocatalog", "Originals/2020/x.jpg", ["Cache/Previews/x.jpg"]),
    ],
)
def test_a_bundle_gives_its_originals_and_no_labels(tmp_path, bundle, original, previews):
    pictures(tmp_path / bundle, original, *previews)
    pictures(tmp_path, "owls/a.jpg", "Catalog Previews.lrdata/x.jpg")
    assert said(load(tmp_path)) == {"owls/a.jpg": ["@owls"], f"{bundle}/{original}": []}
    assert said(load(tmp_path / bundle)) == {original: []}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("One more word on the owl. " * 500, "12,999 characters, and the limit is 10,000"),
        (
            "It flew off over the barn.\n"
            + "".join(f"Owl {n} sat on a beam.\n" for n in range(100)),
            "101 captions",
        ),
        (",".join(f"t{n}" for n in range(1001)), "1,001 tags, and the limit is 1,000"),
        ("x" * 257, "257 characters, and the limit is 256"),
    ],
    ids=["text", "captions", "tags", "tag"],
)
def test_a_sidecar_past_a_limit_costs_only_its_own_words(tmp_path, text, message):
    files = {"a.jpg": tagged([(25, b"owl"), (120, b"Dusk")]), "a.txt": text}
    dataset = load(fill(tmp_path, files | {"a.xmp": packet(dc_subject=["barn"])}))
    assert said(dataset) == {"a.jpg": ["#barn", "#owl", "Dusk"]}
    assert problems_of(dataset).startswith("a.txt: ")
    assert message in problems_of(dataset)


def test_boxes_without_class_names_are_numbers_and_that_is_reported(tmp_path):
    dataset = load(fill(tmp_path, {"a.jpg": None, "a.txt": "4 0.5 0.5 0.1 0.1\n"}))
    assert said(dataset) == {"a.jpg": ["@4"]}
    assert "data.yaml" in problems_of(dataset)


def test_a_damaged_xmp_sidecar_is_reported(tmp_path):
    dataset = load(fill(tmp_path, {"a.jpg": None, "a.xmp": packet(dc_subject=["owl"])[:-9]}))
    assert "a.xmp: Its tags were not read. It is not valid XMP" in problems_of(dataset)


def test_a_json_sidecars_unknown_key_is_reported_and_can_be_named(tmp_path):
    fill(tmp_path, {"a.jpg": None, "a.json": {"blurb": "An owl on a beam"}})
    assert "'blurb'. To use a column, name it with --text-key" in problems_of(load(tmp_path))
    assert said(load(tmp_path, text_key="blurb")) == {"a.jpg": ["An owl on a beam"]}
