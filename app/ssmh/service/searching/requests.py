"""What the index is asked for a query of words: what to find, how to score, and what matches."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ssmh.arrays import Floats
from ssmh.features.words.carried import SEEN, without_accents
from ssmh.features.words.query import QueryWord
from ssmh.index import Request, Word
from ssmh.index.clauses import Every, Some
from ssmh.index.matching import Matching, Need, Way
from ssmh.index.protocol import Codes
from ssmh.index.words import ANY_TEXT, Clause, term
from ssmh.models import Model
from ssmh.models.directions import UNKNOWN_PRIOR, Direction, mixed
from ssmh.service.searching.profile import Profile
from ssmh.service.searching.words import Estimate, KnownWord, WordKnowledge

MAX_WORDS = 32
"""Of a longer query, only the words with the most weight are scored, to bound the time."""

# The others were chosen on validation splits of Corel5k, Flickr8k and the demo collection.
SENTENCE_WORDS = 3
"""From this many words on, the rare ones weigh more. For two words, that loses .01 of MAP."""
SENTENCE_SHARE = 0.6  # A picture matches a sentence if it has this share of its words, by weight.
FLOOR, FLOOR_PER_PRIOR = 0.01, 0.3
"""A word's probability is floored softly at `FLOOR + FLOOR_PER_PRIOR * prior`."""
CLASS_PER_TAG, MAX_CLASS = 2.0, 6.0
"""A list of many tags describes a kind of picture, so each tag past two favours its class."""


def within(request: Request, dates: Clause) -> Request:
    """Let only the items that meet this clause match the request, or carry its wanted words."""
    words = tuple(
        replace(word, exact=Every((dates, word.exact)), loose=Every((dates, word.loose)))
        if word.weight > 0
        else word
        for word in request.words or ()
    )
    return replace(request, words=words, within=dates)


def listing(model: Model, spelling: str, clause: Clause) -> Request:
    """Make the request for all the items that meet a clause, the newest first."""
    nothing = _no_direction(model).vector
    word = Word(spelling, 1.0, clause, clause, 0, nothing, 0.0, FLOOR)
    return Request(_no_code(model), nothing, model.parts, words=(word,), order="newest")


@dataclass(frozen=True)
class WordRequests:
    """Makes the request for a query of words, from what is `known` of them at this `stage`."""

    knowledge: WordKnowledge
    profile: Profile
    known: Mapping[str, KnownWord]
    stage: int

    def request(
        self, asked: Sequence[QueryWord], code: Codes | None, embedding: Floats, *, listed: bool
    ) -> Request:
        """`code` and `embedding` are the whole query's. The code is None if the model knows none
        of it. The words are `listed` if they came as tags."""
        model, profile = self.knowledge.model, self.profile
        wanted = sum(word.weight > 0 and not word.is_hint for word in asked)
        is_sentence = wanted >= SENTENCE_WORDS
        weights = [word.weight * (self._rarity(word) if is_sentence else 1) for word in asked]
        heaviest = sorted(zip(asked, weights, strict=True), key=lambda x: -abs(x[1]))[:MAX_WORDS]
        signs = {word.key: word.weight > 0 for word in asked}
        words, needs, of_examples = [], [], []
        for word, weight in heaviest:
            # In "dog -dogs", neither word may match the other as its singular or plural.
            forms = [f for f in word.forms if signs.get(" ".join(f), weight > 0) == (weight > 0)]
            direction, estimates = self._direction(word, (forms or word.forms or [()])[0])
            words.append(self._word(word, forms, weight, direction))
            thresholds = () if word.is_name else tuple(t for e in estimates for t in e.thresholds)
            needs.append((word, Need(words[-1].loose if forms else None, thresholds, abs(weight))))
            of_examples += [e.code for e in estimates if e.code is not None and weight > 0]
        words.sort(key=lambda word: word.spelling.casefold())

        best = model.directions.best_code([w.direction for w in words], [w.weight for w in words])
        dots, cosines = {}, {}
        if code is None:
            code = (of_examples or [_no_code(model) if best is None else best])[0]
        else:
            dots = dict(profile.dots)
            cosines = profile.sentence_cosines if is_sentence else profile.keyword_cosines
            if listed and is_sentence and profile.class_part is not None:
                dots[profile.class_part] = min(CLASS_PER_TAG * (wanted - 2), MAX_CLASS)
        if profile.trusts_directions and best is not None:
            code = best
        request = Request(code, embedding, model.parts, dots, cosines)
        matching = self._matching(needs, SENTENCE_SHARE if is_sentence and not listed else 1)
        return replace(request, words=tuple(words), matching=matching)

    def _matching(self, needs: list[tuple[QueryWord, Need]], share: float) -> Matching:
        """A picture matches by showing the whole sentence, or else by having its words."""
        wanted = [need for word, need in needs if word.weight > 0 and word.rest is None]
        ways = [Way(tuple(wanted), share)]
        for word, need in needs:
            if word.rest is not None:
                rest = self.knowledge.meant(word.rest, self.stage).thresholds if word.rest else ()
                ways = [Way((need,)), Way((*wanted, *[Need(None, rest)] * bool(rest)))]
        denied = tuple(need for word, need in needs if word.weight < 0)
        # If no picture can show any word, only the carriers match, and nothing need be scored.
        useful = [way for way in ways if way.share < 1 or any(n.thresholds for n in way.needs)]
        return Matching(tuple(useful if wanted or len(ways) > 1 else ways), denied)

    def _direction(self, word: QueryWord, keys: Sequence[str]) -> tuple[Direction, list[Estimate]]:
        """Return the direction that scores pictures for a word, and what is known of its keys."""
        knowledge, nothing = self.knowledge, _no_direction(self.knowledge.model)
        if word.is_meant:
            estimate = knowledge.meant(word.text, self.stage)
            return estimate.direction or nothing, [estimate]
        shares = dict(word.related) or dict.fromkeys(() if word.is_name else keys, 1.0)
        estimates = {
            k: knowledge.estimate(self.known[k], self.stage) for k in shares if k in self.known
        }
        found = [(each.direction, shares[key]) for key, each in estimates.items() if each.direction]
        own = [each for key, each in estimates.items() if key in keys]
        if not all(each.thresholds for each in own):  # A phrase is shown only if all of it is.
            own = [each._replace(thresholds=()) for each in own]
        if len(found) == 1:
            return found[0][0], own
        return mixed(*zip(*found, strict=True)) if found else nothing, own

    def _word(
        self, word: QueryWord, forms: Sequence[tuple[str, ...]], weight: float, direction: Direction
    ) -> Word:
        clauses = [_all_of(form) for form in forms]
        loose = clauses[0] if len(clauses) == 1 else Some(tuple(clauses))
        key = word.forms[0][0] if word.related and word.forms else word.key
        exact: Clause = term(word.key) if word.forms and word.key else loose
        if len(given := word.given_forms) < len(word.forms):
            # A person's word beats a picture's text in any form. Without one, spelling decides.
            leading = [_all_of(form) for form in given if form in forms]
            exact = Some(tuple(leading or [term(SEEN + without_accents(word.key))]))
        return Word(
            spelling=self.known[key].spelling if key in self.known else word.text.lower(),
            weight=weight,
            exact=exact,
            loose=loose,
            carriers=self._carriers(word),
            direction=direction.vector,
            offset=direction.offset,
            floor=FLOOR + FLOOR_PER_PRIOR * direction.prior,
            is_hint=word.is_hint,
        )

    def _carriers(self, word: QueryWord) -> int:
        """Return an upper bound on the items that carry the word in some form."""
        known = self.known
        return sum(min(known[k].items if k in known else 0 for k in form) for form in word.forms)

    def _rarity(self, word: QueryWord) -> float:
        """Return the root of the word's inverse document frequency, now or else in training."""
        keys, directions = word.forms[0] if word.forms else (), self.knowledge.model.directions
        trained = len(keys) == 1 and (directions.trained(keys[0]) or directions.of_class(keys[0]))
        share = trained.prior if trained else UNKNOWN_PRIOR
        if ANY_TEXT in self.known and (carriers := self._carriers(word)):
            share = max(carriers / self.known[ANY_TEXT].items, trained.prior if trained else 0)
        return float(np.log1p(1 / max(share, 1e-9))) ** 0.5


def _all_of(keys: tuple[str, ...]) -> Clause:
    return term(keys[0]) if len(keys) == 1 else Every(tuple(map(term, keys)))


def _no_direction(model: Model) -> Direction:
    return Direction(np.zeros(model.width, np.float32), 0.0, UNKNOWN_PRIOR, 0)


def _no_code(model: Model) -> Codes:
    return np.zeros(model.options.bits // 8, np.uint8)
