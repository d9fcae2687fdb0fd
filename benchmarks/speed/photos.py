"""Corel5k's photos as a model, a collection of any size, and queries of every kind."""

import csv
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import count
from string import ascii_lowercase

import numpy as np

from benchmarks.quality.data import locate
from benchmarks.speed.drawing import Floats, Rows, around, unit
from benchmarks.speed.stores import Json, ndjson, packed
from ssmh.datasets import Dataset
from ssmh.features import FeatureOptions, choose_featurizer
from ssmh.items import Item, Picture, Tags, Vector
from ssmh.models import Model, TrainOptions, train
from ssmh.settings import load_settings

QUERIES = 24  # The most of one kind.
TRAINED_TAGS, TRAINED_CLASSES, TAGGED = 0.5, 0.3, 0.03
NEWEST = 0.02
"""At each size, this share of the items comes last and shows subjects that no earlier item does."""
NEW_GROUPS, NEW_CLASSES = 4, 2
SENTENCES = [
    *("a tiger walking through the grass", "boats on the water at sunset"),
    *("people on a busy street in the city", "snow on a mountain under a clear sky"),
    *("a jet flying above the clouds", "the stone ruins of an old temple"),
    *("red flowers in a garden", "a bear standing in the water"),
    *("two horses grazing in a field", "birds sitting in a tree"),
    *("a bridge over a river with buildings behind", "sand and palm trees on a quiet beach"),
    *("a train crossing a valley", "cars racing on a track"),
    *("a statue in front of a wall", "fish swimming over a coral reef"),
    *("a small house among green hills", "rocks along the coast"),
    *("swimmers in a blue pool", "a close view of a leaf"),
    *("the sun going down behind a tree", "a polar bear on the ice"),
    *("a church tower above a village", "a path through a dark forest"),
]


class Photos:
    """The real photos with `siglip` or `dinov2` features. A class is the CD that a photo is on.

    Every tenth photo is kept for queries, and the classes least like the rest for the newest items.
    """

    def __init__(self, name: str) -> None:
        with locate("corel5k/items.csv").open(encoding="utf-8", newline="") as file:
            rows = sorted(csv.DictReader(file), key=lambda row: row["split"] != "train")
        arrays = np.load(locate(f"corel5k/corel5k_{name}.npz"))
        self.options, self.origin = FeatureOptions(), ""
        if name == "siglip":
            by_file = {row["file"]: row for row in rows}
            rows = [by_file[file] for file in (*arrays["more_files"], *arrays["files"])]
            self.options = FeatureOptions(image_features=name)
            self.origin = choose_featurizer(
                "image", [Picture(b"")], self.options, load_settings()
            ).origin
        keys = ("more_image", "image") if self.origin else ("I_tr", "I_te")
        self.features = np.vstack([arrays[key] for key in keys]).astype(np.float32)
        self.tags = [list(filter(None, row["tags"].split(";"))) for row in rows]
        self.classes = np.array([row["labels"] for row in rows])

        cosines = unit(self.features) @ unit(self.features).T
        nearest = np.where(self.classes[:, None] == self.classes, -1, cosines).max(axis=1)
        ranked = sorted(np.unique(self.classes), key=lambda c: nearest[self.classes == c].mean())
        groups = np.reshape(ranked[: NEW_GROUPS * NEW_CLASSES], (NEW_GROUPS, NEW_CLASSES))
        self._asked = np.arange(len(rows)) % 10 == 0
        self._new = [np.isin(self.classes, group) for group in groups]
        self._old = ~np.isin(self.classes, groups)
        self._albums = sorted(set(self.classes[self._old].tolist()))

        # Items that carry a word come first, so they would hide how well the others are found.
        common = self._commonest(self._old)[: 2 * QUERIES]
        self._carried, self._uncarried = common[::2], common[1::2]
        self._untrained = set(self._uncarried[::2] if self.origin else ())
        self.filters: dict[str, Json | None] = {
            "no filter": None,
            "50%": {"lot": {"lt": 500}},
            "5%": {"lot": {"lt": 50}},
            "0.1%": {"lot": 7},
            "five albums": {"album": self._albums[::9]},  # This one goes with the content.
        }

    def train(self) -> Model:
        rng, items = np.random.default_rng(0), []
        for row in np.flatnonzero(self._old & ~self._asked):
            item = Item(f"photo {row}", {"image": Vector(self.features[row], self.origin)})
            tags = {tag: 1.0 for tag in self.tags[row] if tag not in self._untrained}
            if tags and rng.random() < TRAINED_TAGS:
                item.inputs["text"] = Tags(tags)
            item.labels = (str(self.classes[row]),) if rng.random() < TRAINED_CLASSES else ()
            items.append(item)
        options = TrainOptions(features=self.options)
        return train(Dataset.from_items(items), options, load_settings())[0]

    def blocks(self, sizes: Sequence[int]) -> Iterator[tuple[Floats, Rows]]:
        """What the last of these sizes adds to the one before it."""
        start, stop = (0, *sizes)[-2:]
        newest = min(int(NEWEST * stop), stop - start)
        for kind, number in ((self._old, stop - start - newest), (self._newest(sizes), newest)):
            seed = start + number
            yield from around(self.features, number, seed, np.flatnonzero(kind & ~self._asked))

    def bodies(
        self, sizes: Sequence[int], form: Callable[[Floats], object] = packed
    ) -> Iterator[bytes]:
        """The blocks as requests. An item's id is its number."""
        numbers = count((0, *sizes)[-2])
        rng, uncarried = np.random.default_rng(sizes[-1]), set(self._uncarried)
        # Each taught word goes on the first three items of an album.
        lessons = zip(self._albums, self._taught(), strict=False) if len(sizes) == 1 else ()
        untaught = {album: [word] * 3 for album, word in lessons}

        def item(row: Floats, own: int) -> Json:
            number, album = next(numbers), str(self.classes[own])
            tags = [t for t in self.tags[own] if t not in uncarried] * (rng.random() < TAGGED)
            tags += [untaught[album].pop()] if untaught.get(album) else []
            return {
                "id": str(number),
                "image": {"features": form(row), "origin": self.origin},
                "metadata": {"lot": number % 1000, "album": album},
            } | ({"text": {"tags": tags}} if tags else {})

        return (ndjson(map(item, *block)) for block in self.blocks(sizes))

    def queries(self, model: Model, sizes: Sequence[int]) -> dict[str, list[Json]]:
        """Search bodies by kind."""
        newest = self._newest(sizes)
        elsewhere = set(self._commonest(self._old)[: 2 * QUERIES])
        texts = {
            "words": self._uncarried,
            "sentences": SENTENCES,
            "words that some items carry": self._carried,
            "denials": [f"{word} -{self._companion(word)}" for word in self._uncarried],
            "taught words": self._taught(),
            "classes": model.classes,
            "words for the newest items": [
                word for word in self._commonest(newest & ~self._asked) if word not in elsewhere
            ][:4],
        }
        pictures = {"pictures": self._old, "pictures like the newest items": newest}
        rng = np.random.default_rng(0)
        return {kind: [{"text": text} for text in each] for kind, each in texts.items()} | {
            kind: [
                {"features": packed(row), "target": "image"}
                for row in rng.permutation(self.features[chosen & self._asked])
            ]
            for kind, chosen in pictures.items()
        }

    def vectors(self, model: Model, texts: Sequence[str]) -> Floats:
        """The texts for a peer: from the text side, or else towards the photos with their words."""
        if model.text_side:
            return model.text_side.encode_many(texts)
        rows = unit(self.features)
        shared = [[len(set(text.split()) & set(own)) for own in self.tags] for text in texts]
        return unit(np.float32(shared) @ (rows - rows.mean(axis=0)))

    def _newest(self, sizes: Sequence[int]) -> np.ndarray:
        return self._new[(len(sizes) - 1) % NEW_GROUPS]

    def _taught(self) -> list[str]:
        return [f"custom{letter}x" for letter in ascii_lowercase[:QUERIES]]

    def _commonest(self, chosen: Sequence[bool]) -> list[str]:
        uses = Counter(tag for row in np.flatnonzero(chosen) for tag in self.tags[row])
        return [tag for tag, _ in uses.most_common()]

    def _companion(self, word: str) -> str:
        """The tag that most often comes with this one."""
        return next(t for t in self._commonest([word in own for own in self.tags]) if t != word)
