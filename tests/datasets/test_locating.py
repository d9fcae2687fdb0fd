import pytest

from ssmh.errors import NotFound
from tests.datasets.helpers import files_of, fill, load, pictures, problems_of


@pytest.mark.parametrize(
    ("manifest", "written", "file"),
    [
        ("a.csv", "7.jpg", "shots/7.jpg"),
        ("a.csv", "7", "7.png"),
        ("a.csv", "7", "shots/more/0007.JPG"),
        ("a.csv", "owls/7", "images/owls/7.jpg"),
        ("a.csv", "/home/ana/set/owls/7.jpg", "owls/7.jpg"),
        ("annotations/a.csv", "7.jpg", "shots/7.jpg"),
        ("sheets/a.csv", "7.jpg", "images/7.jpg"),
    ],
)
def test_a_name_or_an_id_finds_its_file_nearby(tmp_path, manifest, written, file):
    fill(tmp_path, {manifest: f"file,tags\n{written},owl\n", file: None})
    dataset = load(tmp_path / manifest)
    assert (files_of(dataset, tmp_path), dataset.ids) == ([file], [written])


def test_another_collections_picture_is_not_taken(tmp_path):
    fill(tmp_path, {"one/a.csv": "file\n7.jpg\n", "two/7.jpg": None})
    assert files_of(load(tmp_path / "one/a.csv"), tmp_path) == [None]


def test_doubt_is_reported_and_the_image_root_settles_it(tmp_path):
    fill(pictures(tmp_path, "large/7.jpg", "small/7.jpg"), {"a.csv": "id,label\n7,owl\n"})
    dataset = load(tmp_path / "a.csv")
    assert files_of(dataset, tmp_path) == [None]
    assert "large/7.jpg or small/7.jpg" in problems_of(dataset)
    for root in ("small", str(tmp_path / "small")):
        assert files_of(load(tmp_path, image_root=root), tmp_path) == ["small/7.jpg"]
    with pytest.raises(NotFound, match="--image-root tiny is not a folder"):
        load(tmp_path, image_root="tiny")


def test_a_rows_split_or_label_tells_namesakes_apart(tmp_path):
    files = ["train/owl/1.jpg", "train/fox/1.jpg", "test/owl/1.jpg"]
    table = "file,label,split\n1.jpg,owl,train\n1.jpg,fox,train\n1.jpg,owl,test\n"
    dataset = load(fill(pictures(tmp_path, *files), {"a.csv": table}) / "a.csv")
    assert files_of(dataset, tmp_path) == files


def test_one_file_is_one_item_however_its_rows_spell_it(tmp_path):
    table = "file,label\ncafé.jpg,a\ncafe\u0301.jpg,b\n./shots/café.jpg,c\n"
    dataset = load(fill(tmp_path, {"a.csv": table, "shots/café.jpg": None}) / "a.csv")
    assert (dataset.ids, dataset.labels) == (["café.jpg"], [("a", "b", "c")])


def test_ids_of_texts_stay_texts(tmp_path):
    fill(tmp_path, {"a.csv": "id,tags\n1,x\n2,y\n3,z\n", "logo/1.png": None})
    assert list(load(tmp_path / "a.csv").columns) == ["text"]
