"""Which of a picture's dates is believed."""

import pytest
from PIL import Image

from ssmh.datasets.photos.embedded import capture_time
from ssmh.items import Picture
from tests.datasets.helpers import fill, load, picture, said
from tests.datasets.test_photo_tools import packet, tagged, taken_at

ORIGINAL, DIGITISED, MODIFIED, ZONE = 0x9003, 0x9004, 0x0132, 0x9011
NEW_YEAR = 1_577_836_800  # 2020-01-01T00:00:00 in UTC.


def taken(folder, files):
    [metadata] = load(fill(folder, files)).metadata
    return metadata.get("taken")


@pytest.mark.parametrize("best", range(8))
def test_each_source_gives_way_only_to_those_before_it(tmp_path, best):
    def given(rank, value):
        return value if rank >= best else type(value)()

    exif = given(2, {ORIGINAL: "2002:01:01 00:00:00"}) | given(5, {DIGITISED: "2005:01:01"})
    content = tagged(
        given(4, [(55, b"20040101")]),
        exif | {MODIFIED: "2007:01:01 00:00:00"},
        **given(3, {"photoshop_DateCreated": ["2003-01-01"]}),
    )
    name = f"a{given(6, '-20060101')}.jpg"
    files = given(0, {f"{name}.xmp": packet(exif_DateTimeOriginal=["2000-01-01T00:00"])})
    files |= given(1, {f"{name}.json": taken_at(978_307_200)})
    assert taken(tmp_path, files | {name: content}).startswith(f"{2000 + best}-01-01")


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (tagged(photoshop_DateCreated=["1975"], xmp_CreateDate=["2020-03-04T05:06"]), "1975"),
        (tagged(photoshop_DateCreated=["1975-08"]), "1975-08"),
        (tagged(photoshop_DateCreated=["1975-08-09"]), "1975-08-09"),
        (tagged(xmp_CreateDate=["2020-03-04T23:06:07.25-08:00"]), "2020-03-04T23:06:07"),
        (tagged([(55, b"19750809"), (60, b"231500+0200")]), "1975-08-09T23:15:00"),
        (tagged([(55, b"19750000")]), "1975"),
        (tagged([(55, b"20200304")], {DIGITISED: "2020:03:04 05:06:07"}), "2020-03-04T05:06:07"),
        (tagged(exif={ORIGINAL: "2020:03:04 24:00:00"}), "2020-03-04"),
        (tagged(exif={ORIGINAL: "    :  :     :  :  ", MODIFIED: "0000:00:00 00:00:00"}), None),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_date_is_as_exact_as_it_is_known(content, expected):
    assert capture_time(Picture(content)) == expected


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("VID-20181130-WA0012.jpg", "2018-11-30"),
        ("PXL_20220102_030405678.MP.jpg", "2022-01-02T03:04:05"),
        ("Screenshot_2019-04-16-11-19-37-232_maps.jpg", "2019-04-16T11:19:37"),
        ("Screenshot 2021-06-07 at 1.02.03\u202fPM.jpg", "2021-06-07T13:02:03"),
        ("Bildschirmfoto 2021-06-07 um 12.02.03.jpg", "2021-06-07T12:02:03"),
        ("1968-05-01 Paris 12.jpg", "1968-05-01"),
        ("2008_000123.jpg", None),
        ("IMG_2019.jpg", None),
        ("20191301.jpg", None),
        ("20990101.jpg", None),
        ("2019070212_9f3a.jpg", None),
        ("20120304-1A2B-4C3D-8E9F-0A1B2C3D4E5F.jpg", None),
    ],
)
def test_a_name_dates_a_picture_only_if_it_spells_a_day(tmp_path, name, expected):
    assert taken(tmp_path, {name: None}) == expected


@pytest.mark.parametrize(
    ("exif", "more", "expected"),
    [
        ({}, {}, "2020-01-01T00:00:00"),
        ({ORIGINAL: "2019:12:31 16:00:00"}, {}, "2019-12-31T16:00:00"),
        ({ORIGINAL: "2020:01:01 05:45:00"}, {}, "2020-01-01T05:45:00"),
        ({ORIGINAL: "2020:01:01 05:37:00"}, {}, "2020-01-01T00:00:00"),
        ({ORIGINAL: "2001:01:01 00:00:00", ZONE: "-03:30"}, {}, "2019-12-31T20:30:00"),
        ({MODIFIED: "2011:01:01"}, {"creationTime": {"timestamp": str(NEW_YEAR)}}, "2011-01-01"),
    ],
    ids=["alone", "west", "east", "corrected", "corrected, with a zone", "only the upload's"],
)
def test_takeouts_time_is_given_by_the_cameras_clock(tmp_path, exif, more, expected):
    files = {"a.jpg": tagged(exif=exif), "a.jpg.json": taken_at(NEW_YEAR, **more)}
    assert taken(tmp_path, files) == expected


@pytest.mark.parametrize("is_compressed", [False, True])
def test_jpeg_xl_gives_its_date_and_its_words(tmp_path, is_compressed):
    pytest.importorskip("pillow_jxl")
    (exif := Image.Exif())[ORIGINAL] = "2020:03:04 05:06:07"
    fields = {"exif": exif.tobytes(), "xmp": packet(dc_subject=["owl"])}
    content = picture("JXL", compress_metadata=is_compressed, **fields)
    assert taken(tmp_path, {"a.jxl": content}) == "2020-03-04T05:06:07"
    assert said(load(tmp_path)) == {"a.jxl": ["#owl"]}
