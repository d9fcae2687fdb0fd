"""Requests for several examples and words together, and for the plain cosine of their features."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ssmh.arrays import Floats
from ssmh.errors import InvalidInput, brief
from ssmh.hashing.closed_form.appearance import unit_length
from ssmh.index import Request
from ssmh.index.matching import Matching, Need, Way
from ssmh.index.records import features_of
from ssmh.models.directions import Direction
from ssmh.service.searching import calibration
from ssmh.service.searching.queries import QueryReader, Reading

ALIKE = 0.4  # The similarity from which two pictures match. That of unrelated ones is about 0.05.
# These were chosen on Corel5k's training photos.
UNLIKE = 0.5  # Rocchio's weight of the unwanted examples, beside 1 for the wanted ones.
BESIDE_WORDS = 3.0  # The weight of the examples' similarity, where the words' weights add up to 1.
ALIKE_BESIDE_WORDS = 0.5  # With words, a match needs this share of the usual similarity.
MOST_USUAL = 0.99  # Where all items are alike, they still match.
LEARNED = 0.1
"""Across modalities that share a space, what was learned varies this much beside the cosine's 1.
More finds more of a text's kind, but loses its own picture."""
RIDGE = 0.01  # A share of the learned parts' mean variance.


def by_examples(
    reader: QueryReader,
    like: Sequence[Reading],
    unlike: Sequence[Reading],
    target: str,
    words: Request | None = None,
) -> Request:
    """Make the request for the items that resemble some examples, and show any `words`.

    The carriers of the words no longer lead, since they may be unlike.
    """
    request = Examples(reader, like, unlike, target).by_embeddings()
    if words is None:
        return request
    scale = 1 if request.normalised else BESIDE_WORDS
    least = scale * ALIKE_BESIDE_WORDS * request.matching.least
    by_carrying = Way(tuple(Need(word.loose, ()) for word in words.wanted))
    ways = [way._replace(needs=tuple(map(_eased, way.needs))) for way in words.matching.ways]
    return replace(
        request,
        dots={part: scale * weight for part, weight in request.dots.items()},
        cosines={part: scale * weight for part, weight in request.cosines.items()},
        picture=None,
        words=words.words,
        matching=Matching((*ways, by_carrying), words.matching.denied, least),
        within=words.within,
        carriers_lead=False,
    )


class Examples:
    """What the items of the modality `target` should be like, and unlike."""

    def __init__(
        self, reader: QueryReader, like: Sequence[Reading], unlike: Sequence[Reading], target: str
    ) -> None:
        self._model, self._profile, self._knowledge = reader.model, reader.profile, reader.knowledge
        self._all, self._wanted, self._target = [*like, *unlike], len(like), target
        self._is_across = not all(target in each.item.inputs for each in self._all)

    def start_from_cosine(self) -> bool:
        """Whether the plain cosine is the best that the model has, or the base of that."""
        if self._is_across:
            return self._target in self._model.directions.whole and self._have(self._target)
        return self._target in self._profile.unlearned

    def by_embeddings(self) -> Request:
        """Make the request that compares by dot product across modalities, and else by cosine.

        An ambiguous item has a short embedding, and by dot product would not even find itself.
        """
        embedding, code = self._all[0].embedding, self._all[0].code
        is_single = len(self._all) == self._wanted == 1
        if not is_single:
            embedding = self._rocchio([each.embedding for each in self._all])
            codes = np.array([each.code for each in self._all])
            votes = np.unpackbits(codes[: self._wanted] if self._wanted else ~codes, axis=1)
            code = np.packbits(votes.mean(axis=0) >= 0.5)
        request = Request.plain(code, embedding, self._model.parts, cosine=not self._is_across)
        if self._profile.unlearned:
            return self._among_features(request)
        if self._is_across:
            return request
        request = self._by_likeness(request)
        if is_single:
            return request
        matching = request.matching if self._wanted else Matching.from_similarity(-np.inf)
        return replace(request, picture=None, matching=matching)

    def by_cosine(self, *, learned: bool = False) -> Request:
        """Make the request that ranks by the cosine of stored features, and what is `learned`."""
        model, target = self._model, self._target
        features, beside = self._features(target), None
        if self._is_across and target in model.directions.whole:
            [vector], [offset] = model.directions.cosines(features[None], target)
            sample, limits = self._knowledge.sample(self._knowledge.stage(), target)
            if learned and (beside := self._learned(sample, vector)) is not None:
                vector = vector + beside
            score = Direction(vector, float(offset), 0, 0)
            least = calibration.meant(score, score, sample, limits).cut + score.offset
            guide = Request.plain(self._all[0].code, vector, model.parts, cosine=False)
        else:
            least, guide = self._least_alike(features, target), self.by_embeddings()
            if likeness := self._profile.likeness.get(target):
                guide = replace(guide, dots={}, cosines={likeness.picture: 1.0}, normalised=False)
        matching = Matching.from_similarity(least)
        return replace(guide, picture=None, features=features, beside=beside, matching=matching)

    def _by_likeness(self, plain: Request) -> Request:
        """Weigh the parts as the model's profile does, if the examples have an appearance."""
        likeness = self._profile.likeness.get(self._target)
        has = [plain.embedding[part].any() for part in plain.parts]
        if not likeness or not has[likeness.picture]:
            return plain
        had = {part: weight for part, weight in likeness.cosines.items() if has[part]}
        cosines = {part: weight / sum(had.values()) for part, weight in had.items()}
        request = Request(plain.code, plain.embedding, plain.parts, cosines=cosines)
        return replace(request, picture=likeness.picture, matching=Matching.from_similarity(ALIKE))

    def _among_features(self, plain: Request) -> Request:
        """With nothing learned, modalities in separate spaces meet only in items that have both."""
        names = self._profile.unlearned
        usable = (name for name in (self._target, *names) if name in names and self._have(name))
        compared = next(usable, self._target)
        features = self._features(compared)
        [vector], _ = self._model.directions.cosines(features[None], compared)
        matching = Matching.from_similarity(self._least_alike(features, compared))
        cosines = {names.index(compared): 1.0}
        return Request(plain.code, vector, plain.parts, cosines=cosines, matching=matching)

    def _learned(self, sample: Floats, cosine: Floats) -> Floats | None:
        """The direction, among the classes and the content, that adds to the direction `cosine`.

        If no training item had the query's modality, it is that in which the sample's cosines rise.
        """
        layout, taught = self._model.directions.layout, self._model.directions.taught
        if not layout or not (end := layout.content.stop) or len(sample) < 2:
            return None
        learned = sample[:, :end] - sample[:, :end].mean(axis=0, dtype=float)
        cosines = sample @ cosine
        if all(taught & each.item.inputs.keys() for each in self._all):
            along = self._rocchio([each.embedding for each in self._all])[:end]
        else:
            gram = learned.T @ learned
            ridge = (RIDGE * gram.diagonal().mean() + 1e-9) * np.eye(end)
            along = np.linalg.solve(gram + ridge, learned.T @ cosines)
        if (spread := (learned @ along).std()) < 1e-6:
            return None
        return np.pad(along * LEARNED * cosines.std() / spread, (0, len(cosine) - end)).astype("f4")

    def _features(self, modality: str) -> Floats:
        """The examples as one vector of unit length, among the features of this modality."""
        found = [self._vector(each, modality) for each in self._all]
        if any(values is None for values in found):
            raise InvalidInput(
                "invalid_option",
                f"The cosine needs features that compare with those of {brief(modality)}, and the "
                "query has none. Set target to the query's own modality, or leave metric out.",
            )
        return unit_length(self._rocchio(list(unit_length(np.array(found, np.float32))))[None])[0]

    def _have(self, modality: str) -> bool:
        return all(self._vector(each, modality) is not None for each in self._all)

    def _vector(self, example: Reading, modality: str) -> Floats | None:
        """Its features of this modality, or of one in the same space, or its words' place there."""
        model, shared = self._model, self._profile.one_space
        for name in (modality, *(shared if modality in shared else ())):
            if (values := features_of(example.item, name)) is not None:
                return values
        if example.typed and model.text_side and modality == model.directions.paired:
            return model.text_side.encode(example.typed)
        return None

    def _least_alike(self, features: Floats, modality: str) -> float:
        others = self._knowledge.features(self._knowledge.stage(), modality)
        usual = min(float(np.median(others @ features)), MOST_USUAL) if len(others) else 0.0
        return usual + ALIKE * (1 - usual)

    def _rocchio(self, rows: list[Floats]) -> Floats:
        """Join a row for each example, the unwanted ones counting against the others."""
        sides = rows[: self._wanted], rows[self._wanted :]
        wanted, unwanted = (np.mean(side, axis=0) if side else 0 for side in sides)
        return np.asarray(wanted - UNLIKE * unwanted, np.float32)


def _eased(need: Need) -> Need:
    eased = (replace(each, cut=each.cut - each.slack) for each in need.thresholds)
    return need._replace(thresholds=tuple(eased))
