"""Small pictures for the tests, and a short way to read them."""

import io

import numpy as np
from PIL import Image

from ssmh.features import FeatureOptions, choose_featurizer
from ssmh.features.pictures.decoding import decode
from ssmh.items import Picture
from ssmh.settings import Settings


def scene(seed=0, size=(96, 64)):
    """Smooth, colourful and without any symmetry, so that lossy formats keep it well."""
    patches = np.random.default_rng(seed).integers(30, 226, (4, 6, 3), dtype=np.uint8)
    return Image.fromarray(patches).resize(size, Image.Resampling.BICUBIC)


def saved(image, format="PNG", **options):
    buffer = io.BytesIO()
    image.save(buffer, format, **options)
    return buffer.getvalue()


def decoded(content, max_pixels=250_000_000):
    image = decode(io.BytesIO(content), "photo", side=256, max_pixels=max_pixels)
    assert image.mode == "RGB"
    return np.asarray(image).astype(int)


def picture_featurizer(name="colour-gist", **settings):
    options = FeatureOptions(image_features=str(name))
    return choose_featurizer("image", [Picture(b"")], options, Settings(**settings))
