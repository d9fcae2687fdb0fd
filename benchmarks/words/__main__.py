"""Print the tables of docs/quality.md on searching by words."""

import argparse
import os
from collections.abc import Iterator
from functools import partial
from itertools import chain

from benchmarks.markdown import figure, publish, table
from benchmarks.quality.data import DINO, GIST
from benchmarks.words import any_word, captions, other_words, tags
from benchmarks.words.photos import corel, flickr
from benchmarks.words.real_library import libraries

SETTINGS = {
    "DINOv2, 10% labels": (DINO, 0.1),
    "DINOv2, no labels": (DINO, 0),
    "GIST, 10% labels": (GIST, 0.1),
}


def _by_tags(validation: bool) -> str:
    def measured(features: str, labelled: float) -> Iterator[tags.Row]:
        photos = corel(features, validation=validation)
        return chain(tags.by_tags(*photos, labelled), tags.new_words(*photos, labelled))

    columns = [list(measured(*setting)) for setting in SETTINGS.values()]
    rows = (
        [row[0][0], row[0][3], *(f"{figure(own)} / {figure(other)}" for _, own, other, _ in row)]
        for row in zip(*columns, strict=True)
    )
    return table(["measure (ssmh / baseline)", "baseline", *SETTINGS], rows)


def _by_captions(validation: bool) -> str:
    taught, bare = flickr(validation=validation)
    measured = chain(captions.bare_photos(taught, bare), captions.captioned_photos(taught))
    rows = (
        [measure, figure(own), f"{figure(other)}, {name}"] for measure, own, other, name in measured
    )
    return table(["a caption finds its photo among", "ssmh", "baseline"], rows)


def _by_other_words(validation: bool) -> str:
    photos = corel(DINO, validation=validation)
    rows = (
        [f"`{name}`", *map(figure, other_words.by_other_words(*photos, name))]
        for name in ("tags", "minilm", "multilingual")
    )
    return table(["text features", *other_words.wordings()], rows)


def _by_any_word(backbone: str, photos: int, validation: bool) -> str:
    rows = (
        [f"{count:,}", figure(own), figure(alone), figure(without) if without else "refused"]
        for count, own, alone, without in any_word.by_any_word(
            backbone, photos, validation=validation
        )
    )
    return table(
        ["tagged photos", "ssmh", "the backbone alone", "ssmh without the text side"], rows
    )


def _real_library(backbone: str, validation: bool) -> str:
    library = any_word.real_library(backbone, validation=validation)
    columns = {name: library.measure(backbone, *kept) for name, *kept in libraries(library.photos)}
    rows = (
        [row[0][0], *(f"{figure(own)} / {figure(other)}" for _, own, other, _ in row)]
        for row in zip(*columns.values(), strict=True)
    )
    return table(["measure (ssmh / cosine)", *columns], rows)


def _both_siglips(validation: bool) -> str:
    columns = {
        name: any_word.in_any_language(name, validation=validation)
        for name in ("siglip2", "siglip")
    }
    rows = ([f"`{name}`", *map(figure, column.values())] for name, column in columns.items())
    return table(["", *columns["siglip"]], rows)


def main() -> None:
    parts = {
        "real-library": partial(_real_library, "siglip2"),
        "by-tags": _by_tags,
        "by-captions": _by_captions,
        "other-words": _by_other_words,
        # Of the training photos, SigLIP sees only some, since it is slow on a CPU.
        "siglip": partial(_by_any_word, "siglip", 650),
        "both-siglips": _both_siglips,
    }
    if stand_in := os.environ.get("SSMH_TEST_DUAL_ENCODER"):
        parts["dual-encoder"] = partial(_by_any_word, stand_in, 4500)
    parser = argparse.ArgumentParser("python -m benchmarks.words", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    chosen = parser.add_mutually_exclusive_group()
    chosen.add_argument(
        "--validation", action="store_true", help="hold out training photos instead"
    )
    chosen.add_argument("--write", action="store_true", help="update the tables in the docs too")
    flags = parser.parse_args()
    for name in flags.parts:
        publish(name, parts[name](flags.validation), write=flags.write)


if __name__ == "__main__":
    main()
