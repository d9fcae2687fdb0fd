import io
import os

import numpy as np
import pytest
from PIL import ExifTags, Image

from ssmh.features.pictures.gist import ColourGist
from ssmh.items import Picture
from tests.features.pictures import picture_featurizer, saved, scene


@pytest.fixture
def extracted(monkeypatch):
    """The sizes of the batches that reach the real extractor."""
    sizes, extract = [], ColourGist.extract

    def counting(self, pixels):
        sizes.append(len(pixels))
        return extract(self, pixels)

    monkeypatch.setattr(ColourGist, "extract", counting)
    return sizes


def write(path, content):
    path.write_bytes(content)
    return Picture(path, path.name)


def test_each_bad_file_fails_alone_and_by_name(tmp_path):
    (tmp_path / "folder.jpg").mkdir()
    os.mkfifo(tmp_path / "pipe.jpg")
    bad = [
        ("missing_file", Picture(tmp_path / "gone.jpg", "gone.jpg")),
        ("missing_file", Picture(tmp_path / "nul\0.jpg", "nul.jpg")),
        ("not_a_picture", Picture(tmp_path / "folder.jpg", "folder.jpg")),
        ("not_a_picture", Picture(tmp_path / "pipe.jpg", "pipe.jpg")),
        ("not_a_picture", write(tmp_path / "empty.jpg", b"")),
        ("not_a_picture", write(tmp_path / "page.jpg", b"<html>Not found</html>")),
        ("damaged_picture", write(tmp_path / "cut.jpg", saved(scene(), "JPEG")[:900])),
        ("too_many_pixels", write(tmp_path / "big.png", saved(scene(size=(200, 200))))),
    ]
    good = [
        write(tmp_path / f"really-png-{seed}.jpg", saved(scene(seed))) for seed in range(len(bad))
    ]
    featurizer = picture_featurizer(max_pixels=10_000)
    mixed = [each for (_, broken), fine in zip(bad, good, strict=True) for each in (broken, fine)]
    results = featurizer.prepare(mixed)
    for (code, picture), error in zip(bad, results[::2], strict=True):
        assert (error.code, error.message.split()[0]) == (code, picture.name)
    uploads = featurizer.prepare([Picture(picture.source.read_bytes()) for picture in good])
    np.testing.assert_array_equal(
        featurizer.transform(results[1::2]), featurizer.transform(uploads)
    )


def test_a_large_turned_picture_gives_exactly_its_twins_features_and_a_clean_thumbnail():
    upright = scene(size=(1501, 1101))
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = 6
    exif[ExifTags.Base.Artist] = "private"
    turned = saved(upright.rotate(90, expand=True).convert("RGBA"), "TIFF", exif=exif)
    photo = saved(upright.rotate(90, expand=True), "JPEG", exif=exif, comment="private")
    twin, vector, lossy = picture_featurizer().prepare(
        [Picture(saved(upright, "BMP")), Picture(turned), Picture(photo)]
    )
    np.testing.assert_array_equal(vector.values, twin.values)
    np.testing.assert_array_equal(*(Image.open(io.BytesIO(v.thumbnail)) for v in (vector, twin)))
    thumbnail = Image.open(io.BytesIO(lossy.thumbnail))
    assert (thumbnail.format, thumbnail.mode, thumbnail.size) == ("JPEG", "RGB", (256, 188))
    assert b"private" not in lossy.thumbnail and not thumbnail.getexif()


def test_progress_counts_every_picture():
    reports = []
    pictures = [Picture(saved(scene()))] * 39 + [Picture(b"junk")]
    picture_featurizer().prepare(pictures, lambda stage, *counts: reports.append(counts))
    assert reports == sorted(reports)
    assert (reports[0], reports[-1]) == ((0, 40), (40, 40))


def test_files_are_cached_by_content_and_extractor(tmp_path, extracted):
    def read(picture, name="colour-gist"):
        return picture_featurizer(name, cache_dir=tmp_path / "cache").prepare([picture])[0]

    first = read(write(tmp_path / "a.png", saved(scene())))
    copy = read(write(tmp_path / "copy.png", saved(scene())))
    assert extracted == [1]
    assert (copy.values.tolist(), copy.thumbnail) == (first.values.tolist(), first.thumbnail)
    assert read(Picture(tmp_path / "a.png"), "gist").values.shape == (512,)
    edited = read(write(tmp_path / "a.png", saved(scene(1))))
    assert edited.values.tolist() != first.values.tolist()


def test_uploads_leave_nothing_in_the_cache(tmp_path):
    picture_featurizer(cache_dir=tmp_path).prepare([Picture(saved(scene()))] * 2)
    assert not list(tmp_path.iterdir())
