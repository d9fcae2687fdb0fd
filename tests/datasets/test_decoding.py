import pytest

from ssmh.errors import SSMHError
from tests.datasets.helpers import problems_of, tags_of

WESTERN = ["café", "crème brûlée", "Straße", "niño"]
RUSSIAN = ["небо", "море", "Москва", "кот"]


def manifest(tags):
    return "file,tags\n" + "".join(f"{row}.jpg,sky;{tag}\n" for row, tag in enumerate(tags))


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_unicode_encodings_need_no_guess(read, encoding):
    dataset = read(manifest(["café", "猫"]).encode(encoding))
    assert tags_of(dataset) == [["sky", "café"], ["sky", "猫"]]
    assert dataset.problems == []


@pytest.mark.parametrize(
    ("encoding", "tags"),
    [
        ("cp1252", WESTERN),
        ("cp1252", ["café"]),
        ("cp1252", ["it’s", "“quoted”", "à la carte"]),
        ("mac_roman", WESTERN),
        ("cp850", WESTERN),
        ("cp1250", ["łąka", "żółty", "słońce"]),
        ("cp1254", ["ağaç", "güneş", "ışık"]),
        ("cp1251", RUSSIAN),
        ("koi8_r", RUSSIAN),
        ("cp866", RUSSIAN),
        ("cp1253", ["ουρανός", "θάλασσα"]),
        ("cp1255", ["שמים", "כלב"]),
        ("cp1256", ["سماء", "بحر", "شمس"]),
        ("cp932", ["空", "東京", "ラーメン", "表"]),
        ("gb18030", ["天空", "北京", "猫"]),
        ("cp949", ["하늘", "바다", "고양이"]),
        ("cp950", ["天空", "太陽", "風景"]),
    ],
)
def test_legacy_code_pages_read_right_and_the_guess_is_told(read, encoding, tags):
    dataset = read(manifest(tags).encode(encoding))
    assert tags_of(dataset) == [["sky", tag] for tag in tags]
    assert all(part in problems_of(dataset) for part in ("line 2", encoding, "--encoding"))


def test_a_named_encoding_overrules_the_guess(read):
    dataset = read(manifest(["čaj"]).encode("cp1250"), encoding="cp1250")
    assert (tags_of(dataset), dataset.problems) == ([["sky", "čaj"]], [])


def test_a_stray_byte_does_not_garble_the_rest_of_a_utf8_file(read):
    dataset = read(manifest(["猫"]).encode() + b"b.jpg,caf\xe9\n")
    assert tags_of(dataset) == [["sky", "猫"], ["café"]]
    assert "line 3" in problems_of(dataset)


@pytest.mark.parametrize(
    ("content", "encoding", "message"),
    [
        (b"file\na\n\xe9\n", "utf-8", "line 3 is not valid utf-8"),
        (b"file\na\n", "klingon", "no text encoding 'klingon'"),
        (b"file\na\n", "base64", "no text encoding 'base64'"),
        (b"PK\x03\x04...", None, "workbook"),
    ],
)
def test_what_cannot_be_decoded_names_the_cause(read, content, encoding, message):
    with pytest.raises(SSMHError, match=message):
        read(content, encoding=encoding)
