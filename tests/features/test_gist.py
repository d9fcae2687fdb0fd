import csv

import numpy as np
import pytest
from PIL import Image

from ssmh.features.pictures.gist import ColourGist, Gist
from ssmh.items import Picture
from tests.features.pictures import picture_featurizer, saved, scene


def grating(cycles_per_pixel, degrees):
    down, across = np.mgrid[:64, :64]
    turn = np.radians(degrees)
    phase = 2 * np.pi * cycles_per_pixel * (across * np.cos(turn) - down * np.sin(turn))
    return np.repeat(128 + 60 * np.cos(phase)[..., None], 3, axis=2).astype(np.uint8)


def energy(pixels):
    """By scale, orientation, row and column."""
    return Gist().extract(pixels[None]).reshape(4, 8, 4, 4)


@pytest.mark.parametrize("scale", range(4))
def test_a_grating_excites_the_filter_of_its_frequency_and_direction(scale):
    for orientation in range(8):
        totals = energy(grating(0.3 / 1.85**scale, 22.5 * orientation)).sum(axis=(2, 3))
        assert np.unravel_index(totals.argmax(), totals.shape) == (scale, orientation)


def test_texture_shows_in_the_cell_where_it_lies():
    pixels = np.full((64, 64, 3), 128, np.uint8)
    pixels[16:32, 48:] = grating(0.3, 0)[:16, :16]
    cells = energy(pixels)[0, 0]
    assert cells[1, 3] > 5 * np.delete(cells, 7).max()


def test_only_colour_gist_tells_hues_of_equal_lightness_apart():
    red_and_green = np.uint8(
        [np.full((64, 64, 3), colour) for colour in [(196, 0, 0), (0, 100, 0)]]
    )
    stripes = np.where(np.arange(64)[:, None] % 8 < 4, *red_and_green)
    plain, striped, shaded = Gist().extract(
        [red_and_green[0], stripes, stripes * np.uint8([1, 0, 0])]
    )
    assert np.linalg.norm(striped - plain) < 0.02 * np.linalg.norm(shaded - plain)
    red, green = ColourGist().extract(red_and_green)
    assert np.linalg.norm(red - green) > 0.5


def test_recompressing_moves_colour_gist_less_than_another_picture_does():
    featurizer = picture_featurizer()
    files = [saved(scene()), saved(scene(), "JPEG", quality=90), saved(scene(1))]
    clean, lossy, other = featurizer.transform(featurizer.prepare(list(map(Picture, files))))
    assert np.linalg.norm(clean - lossy) < 0.3 * np.linalg.norm(clean - other)


@pytest.mark.parametrize("name", ["gist", "colour-gist"])
def test_blank_tiny_and_thin_pictures_give_finite_features_that_are_not_all_zero(name):
    blanks = [Image.new("RGB", (50, 50), colour) for colour in ("black", "white")]
    shapes = [scene(size=size) for size in [(1, 1), (1, 5000), (5000, 1)]]
    featurizer = picture_featurizer(name)
    features = featurizer.transform(
        featurizer.prepare([Picture(saved(each)) for each in blanks + shapes])
    )
    assert np.isfinite(features).all()
    assert features.any(axis=1).all()


@pytest.mark.slow
def test_gist_agrees_with_another_implementation_on_real_photos(real_data):
    folder = real_data / "corel5k"
    with (folder / "items.csv").open() as file:
        photos = [
            Picture(folder / row["file"]) for row in csv.DictReader(file) if row["split"] == "test"
        ]
    featurizer = picture_featurizer("gist")
    ours = featurizer.transform(featurizer.prepare(photos[::10]))
    theirs = np.load(folder / "corel5k_gist.npz")["I_te"][::10]
    assert np.median([np.corrcoef(*pair)[0, 1] for pair in zip(ours, theirs, strict=True)]) > 0.9


@pytest.mark.parametrize(
    ("name", "signature", "sums"),
    [
        ("gist", "gist/1", [9.693, 8.06, 5.411, 3.771, 2.027, 1.045, 0.696]),
        ("colour-gist", "colour-gist/1", [7.351, 5.782, 3.865, 2.399, 1.538, 2.162, 2.881]),
    ],
)
def test_a_released_signature_keeps_its_values(name, signature, sums):
    """Stored items and models depend on these. Other values need a new signature."""
    pixels = (np.arange(48 * 80 * 3).reshape(48, 80, 3) ** 2 // 997 % 256).astype(np.uint8)
    [vector] = picture_featurizer(name).prepare([Picture(saved(Image.fromarray(pixels)))])
    assert vector.origin == signature
    found = [part.sum() for part in np.array_split(vector.values, len(sums))]
    np.testing.assert_allclose(found, sums, rtol=2e-3)
