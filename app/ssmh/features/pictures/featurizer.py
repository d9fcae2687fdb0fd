"""Pictures to feature vectors and thumbnails: in batches, on every core, through the cache."""

import hashlib
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, Self

import numpy as np

from ssmh.arrays import Floats
from ssmh.errors import InvalidInput, SSMHError, brief
from ssmh.features.base import Featurizer, FeaturizerState
from ssmh.features.cache import FeatureCache
from ssmh.features.networks.known import NETWORKS
from ssmh.features.networks.loading import cores
from ssmh.features.pictures import media
from ssmh.features.pictures.backbones import Backbone
from ssmh.features.pictures.decoding import THUMBNAIL_SIDE, decode, opened, thumbnail
from ssmh.features.pictures.gist import ColourGist, Gist
from ssmh.items import MAX_FRAMES, VIDEO, Input, Picture, Vector
from ssmh.progress import Progress, silent
from ssmh.settings import Settings
from ssmh.waiting import give_way

Extractor = Gist | Backbone
"""Turns pixels into features. Both kinds have the same methods.

A picture is decoded at no less than the width and height in its `size`. Its `signature` names all
that the values depend on. Stored vectors and the cache carry it.
"""
_WITHOUT_NETWORK = (Gist(), ColourGist())
_BATCH = 16  # Pictures that a thread decodes before it extracts their features. It was not tuned.
_STAGE = "Reading pictures"


class PictureFeaturizer(Featurizer):
    """Takes pictures, and vectors of its extractor's width."""

    kinds = ("picture", "features")

    def __init__(self, modality: str, extractor: Extractor, settings: Settings) -> None:
        self.modality, self.width, self.text_side = modality, extractor.width, extractor.text_side
        self.origin = extractor.signature
        self.origins = (self.origin, extractor.uncropped or self.origin)
        self._extractor, self._max_pixels = extractor, settings.max_pixels
        self._side = max(THUMBNAIL_SIDE, *extractor.size)
        self._cache = FeatureCache(settings.cache_dir, self.origin)

    @classmethod
    def named(cls, modality: str, name: str, settings: Settings) -> Self:
        """Find the extractor that `--image-features` names."""
        spelled = name.lower().replace("color", "colour")
        plain = next((each for each in _WITHOUT_NETWORK if each.name == spelled), None)
        if extractor := plain or Backbone.named(name, settings):
            return cls(modality, extractor, settings)
        raise InvalidInput(
            "unknown_features",
            f"There are no image features called {brief(name)}. Choose 'colour-gist', 'gist', "
            f"{', '.join(map(repr, NETWORKS))}, a Hugging Face model such as "
            "'microsoft/resnet-50', a folder that holds one, or an .onnx file.",
        )

    @classmethod
    def restore(cls, modality: str, config: dict[str, Any], settings: Settings) -> Self | None:
        """Rebuild one from its extractor's config. None if that is of a later release."""
        plain = (each for each in _WITHOUT_NETWORK if each.signature == config["signature"])
        extractor = next(plain, None) or Backbone.from_config(config, settings)
        return cls(modality, extractor, settings) if extractor else None

    def describe(self) -> str:
        return self._extractor.title

    def is_slow(self, input: Input) -> bool:
        return isinstance(input, Picture)

    def prepare(
        self, inputs: Sequence[Input], progress: Progress = silent
    ) -> list[Input | SSMHError]:
        results = super().prepare(inputs)
        if pictures := {row: each for row, each in enumerate(inputs) if isinstance(each, Picture)}:
            vectors = self._read_all(list(pictures.values()), progress)
            for row, vector in zip(pictures, vectors, strict=True):
                results[row] = vector
        return results

    def check(self) -> None:
        self._extractor.load()

    def to_state(self) -> FeaturizerState:
        extractor = self._extractor.to_config()
        return {"type": "pictures", "modality": self.modality, "extractor": extractor}, {}

    def _read_all(
        self, pictures: list[Picture], progress: Progress
    ) -> Iterator[Vector | SSMHError]:
        give_way()
        if len(pictures) == 1:
            yield from self._read(pictures)
            return
        size = min(_BATCH, -(-len(pictures) // cores()))
        batches = [pictures[start : start + size] for start in range(0, len(pictures), size)]
        done = 0
        progress(_STAGE, done, len(pictures))
        # Pillow, the FFT and the networks release the interpreter lock, so threads are enough.
        pool = ThreadPoolExecutor(cores(), thread_name_prefix="ssmh-pictures")
        try:
            for vectors in pool.map(self._read, batches):
                done += len(vectors)
                progress(_STAGE, done, len(pictures))
                give_way()
                yield from vectors
        finally:
            pool.shutdown(cancel_futures=True)

    def _read(self, pictures: list[Picture]) -> list[Vector | SSMHError]:
        """One batch. Only files go through the cache: an upload is not kept beyond its item."""
        results: dict[int, Vector | SSMHError] = {}
        digests = {}
        for row, picture in enumerate(pictures):
            if not isinstance(picture.source, bytes):
                try:
                    digests[row] = picture.digest or _digest(picture)
                except SSMHError as error:
                    results[row] = _without_traceback(error)
        cached = self._cache.get(list(digests.values())) if digests else {}
        results |= {row: cached[digest] for row, digest in digests.items() if digest in cached}
        unread = {row: each for row, each in enumerate(pictures) if row not in results}
        results |= self._extract(unread)
        fresh = {digests[row]: results[row] for row in digests if row in unread}
        if keep := {key: each for key, each in fresh.items() if isinstance(each, Vector)}:
            self._cache.put(keep)
        return [results[row] for row in range(len(pictures))]

    def _extract(self, pictures: dict[int, Picture]) -> dict[int, Vector | SSMHError]:
        results: dict[int, Vector | SSMHError] = {}
        pixels, thumbnails = {}, {}
        for row, picture in pictures.items():
            try:
                if isinstance(path := picture.source, Path) and media.kind_of(path) == VIDEO:
                    results[row] = self._video(path, picture.name)
                else:
                    pixels[row], thumbnails[row] = self._decode(picture)
            except SSMHError as error:
                results[row] = _without_traceback(error)
        if pixels:
            features = self._extractor.extract(list(pixels.values()))
            for row, values in zip(pixels, features, strict=True):
                results[row] = self._vector(values, thumbnails[row], pictures[row].name)
        return results

    def _video(self, path: Path, name: str) -> Vector:
        """Read a frame of each scene as any other picture."""
        with opened(Picture(path, name)), path.open("rb") as file:  # The first checks the file.
            jpegs = media.read(file, VIDEO, name, self._side, MAX_FRAMES).jpegs
        pictures, stills = [Picture(jpeg, name) for jpeg in jpegs.values()], []
        for start in range(0, len(pictures), _BATCH):
            for still in self._read(pictures[start : start + _BATCH]):
                if isinstance(still, SSMHError):
                    raise still
                stills.append(still)
        return Vector.of_frames(list(jpegs), stills)

    def _decode(self, picture: Picture) -> tuple[Any, bytes]:
        with opened(picture) as file:
            image = decode(file, picture.name, side=self._side, max_pixels=self._max_pixels)
        return self._extractor.prepare(image), thumbnail(image)

    def _vector(self, values: Floats, thumbnail: bytes, name: str) -> Vector | SSMHError:
        if not np.isfinite(values).all():
            return InvalidInput(
                "not_finite",
                f"{name} gave features that are not finite under {self.describe()}. "
                "Check the backbone, or choose other image features.",
            )
        # To the hasher, a row of zeros means that the item has no picture.
        values = values if values.any() else np.full_like(values, 1e-6)
        return Vector(values, self.origin, thumbnail)


def _digest(picture: Picture) -> bytes:
    with opened(picture) as file:
        if isinstance(picture.source, Path):
            return bytes.fromhex(media.digest_of(picture.source))
        return hashlib.file_digest(file, "sha256").digest()  # type: ignore[call-overload]


def _without_traceback(error: SSMHError) -> SSMHError:
    """A copy without the traceback, whose frames would keep half-decoded pixels alive."""
    return type(error)(error.code, error.message)
