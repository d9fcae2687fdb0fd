"""A folder of photos as people keep one, beside the plain cosine of a picture-and-text model."""

import io
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from PIL import Image

from benchmarks.words.baselines import unit
from benchmarks.words.other_words import wordings
from benchmarks.words.photos import Photos, index, service
from benchmarks.words.tags import (
    Mask,
    Row,
    at_best_threshold,
    match_f1,
    mean_average_precision,
    ranking,
    tag_matrix,
)
from ssmh import Client
from ssmh.answers import Hits
from ssmh.arrays import Floats
from ssmh.features import FeatureOptions
from ssmh.items import Item, Tags, Vector
from ssmh.models import TrainOptions

ABSENT = """accordion, ambulance, barbecue, birthday cake, dentist, escalator, guitar, hamburger,
laptop, microwave, motorcycle helmet, piano, pineapple, receipt, robot, skateboard, submarine,
toothbrush, umbrella stand, vacuum cleaner, violin, wheelchair, xqzvk, zipper"""
"""Things that none of Corel5k's keywords name."""
ALBUMS, LEAST_CARRIERS, COPIES = 5, 5, 60
COSINE = "cosine"


def libraries(photos: Photos) -> Iterator[tuple[str, list[Item], list[int]]]:
    """Ways to keep the same photos: a name, the items, and each one's album."""
    rng = np.random.default_rng(0)
    drawn = rng.integers(ALBUMS, size=len(photos.ids)).tolist()
    # On a trip, one takes a few photos each of many subjects, and a subject recurs on other trips.
    outings = [(name, int(rng.integers(2))) for name in photos.classes]
    trip_of = {outing: int(rng.integers(ALBUMS)) for outing in sorted(set(outings))}
    trips = [trip_of[outing] for outing in outings]
    yield "bare", photos.bare(), drawn
    for name, albums in (("random folders", drawn), ("trips", trips)):
        filed = zip(photos.bare(), albums, strict=True)
        yield name, [replace(item, labels=(f"Album {album}",)) for item, album in filed], albums
    tagged = photos.bare()
    for item, album in zip(tagged, drawn, strict=True):
        item.inputs["text"] = Tags({f"Phone {album}": 1.0})
    yield "random tags", tagged, drawn
    yield "classes on a tenth", replace(photos, tags=[[] for _ in drawn]).items(0.1), drawn


@dataclass
class RealLibrary:
    """Photos with their true keywords, a text side, and features of the first ones' copies."""

    photos: Photos
    encode: Callable[[list[str]], Floats]
    copies: Floats

    def measure(self, backbone: str, items: list[Item], albums: list[int]) -> list[Row]:
        """Serve the items, and give each measure's figure beside the cosine's."""
        options = TrainOptions(features=FeatureOptions(image_features=backbone))
        truth = tag_matrix(self.photos, sorted({tag for own in self.photos.tags for tag in own}))
        words, relevant = self._common_words()
        with service(items, options) as client:
            index(client, items)
            return [
                *self._look_alikes(client, truth, np.array(albums)),
                *self._words(client, words, relevant),
                self._combined(client, words, relevant),
                self._copies(client),
            ]

    def in_any_language(self, backbone: str) -> Iterator[tuple[str, float]]:
        """Serve the bare photos, and give ssmh's own figures for words, English and translated."""
        options = TrainOptions(features=FeatureOptions(image_features=backbone))
        with service(items := self.photos.bare(), options) as client:
            index(client, items)
            yield from (row[:2] for row in self._words(client, *self._common_words()))
            shown = {tag for own in self.photos.tags for tag in own}
            for language, queries in list(wordings().items())[-3:]:
                keywords = [keyword for keyword in queries if keyword in shown]
                orders = [ranking(client, queries[keyword], self.photos) for keyword in keywords]
                truth = tag_matrix(self.photos, keywords).T
                yield f"in {language}, MAP", mean_average_precision(orders, truth)

    def _common_words(self) -> tuple[list[str], Mask]:
        names = sorted({tag for own in self.photos.tags for tag in own})
        truth = tag_matrix(self.photos, names)
        common = np.flatnonzero(truth.sum(axis=0) >= LEAST_CARRIERS)
        return [names[column] for column in common], truth[:, common].T

    def _rows(self, answer: Hits) -> list[int]:
        rows = {name: row for row, name in enumerate(self.photos.ids)}
        return [rows[hit["id"]] for hit in answer["hits"]]

    def _look_alikes(self, client: Client, truth: Mask, albums: np.ndarray) -> Iterator[Row]:
        points = unit(self.photos.features)
        plain = np.argsort(-points @ points.T)[:, 1:11]
        own = np.array(
            [self._rows(client.similar(name, target="image")) for name in self.photos.ids]
        )

        def overlap(found: np.ndarray) -> float:
            both, either = truth[found] & truth[:, None], truth[found] | truth[:, None]
            return float((both.sum(axis=2) / np.maximum(either.sum(axis=2), 1)).mean())

        yield "ten look-alikes, keywords in common", overlap(own), overlap(plain), COSINE
        shares = (float((albums[each] != albums[:, None]).mean()) for each in (own, plain))
        yield "ten look-alikes, from another album", *shares, COSINE

    def _words(self, client: Client, words: list[str], relevant: Mask) -> Iterator[Row]:
        points, absent = unit(self.photos.features), [word.strip() for word in ABSENT.split(",")]
        cosines, of_absent = (self.encode(each) @ points.T for each in (words, absent))
        answers = [client.search(word, k=len(points)) for word in words]
        orders = [self._rows(answer) for answer in answers]
        maps = (mean_average_precision(each, relevant) for each in (orders, np.argsort(-cosines)))
        yield "one word, MAP", *maps, COSINE
        own = np.zeros_like(relevant)
        for marked, order, answer in zip(own, orders, answers, strict=True):
            marked[order[: answer["match_count"]]] = True
        cut = at_best_threshold(cosines, relevant)
        plain = cosines >= cut
        yield "its matches, F1", match_f1(own, relevant), match_f1(plain, relevant), COSINE
        yield "present words with a match", own.any(axis=1).mean(), plain.any(axis=1).mean(), COSINE
        silent = np.mean([not client.search(word, k=1)["match_count"] for word in absent])
        yield "absent words with none", silent, (of_absent.max(axis=1) < cut).mean(), COSINE

    def _combined(self, client: Client, words: list[str], relevant: Mask) -> Row:
        """A photo that shows one word, and another word that it lacks. Hits should show both."""
        points, together = unit(self.photos.features), relevant.astype(int) @ relevant.T
        vectors, own, plain, wanted = self.encode(words), [], [], []
        for shown, added in np.argwhere(together >= 3):
            for row in np.flatnonzero(relevant[shown] & ~relevant[added])[:1]:
                like = [{"id": self.photos.ids[row]}]
                answer = client.search_combined(words[added], like=like, k=len(points))
                own.append([*self._rows(answer), row])
                cosines = points @ points[row], points @ vectors[added]
                both = sum((each - each.mean()) / each.std() for each in cosines)
                both[row] = -np.inf
                plain.append(np.argsort(-both))
                wanted.append(relevant[shown] & relevant[added])
        maps = (mean_average_precision(orders, np.array(wanted)) for orders in (own, plain))
        return "a photo and a word, MAP", *maps, COSINE

    def _copies(self, client: Client) -> Row:
        photos = self.photos
        sent = (
            client.search(Vector(row, photos.origin), target="image", k=1) for row in self.copies
        )
        own = np.array([self._rows(answer)[0] for answer in sent])
        plain = (unit(self.copies) @ unit(photos.features).T).argmax(axis=1)
        shares = (float((each == np.arange(len(each))).mean()) for each in (own, plain))
        return "a small copy finds its original first", *shares, COSINE


def small_copy(picture: bytes) -> bytes:
    """The picture at two thirds of its size, as a JPEG of middling quality."""
    image, saved = Image.open(io.BytesIO(picture)).convert("RGB"), io.BytesIO()
    image.resize((2 * image.width // 3, 2 * image.height // 3)).save(saved, "JPEG", quality=60)
    return saved.getvalue()
