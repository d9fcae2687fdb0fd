"""Turning a user's input into an encoded query, or into the reason why that cannot be done."""

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from functools import cached_property, lru_cache

from ssmh.arrays import Floats
from ssmh.errors import InvalidInput, SSMHError, brief
from ssmh.features import Featurizer, Vocabulary
from ssmh.features.words.carried import word_key
from ssmh.features.words.query import QueryWord, keys_to_look_up, read_query
from ssmh.index import ItemIndex, Request
from ssmh.index.protocol import Codes
from ssmh.index.words import ANY_TEXT
from ssmh.items import Input, Item, Tags, Worded, captions_of, tags_of, words_input
from ssmh.models import Model
from ssmh.service.limits import check_input
from ssmh.service.searching import naming, requests
from ssmh.service.searching.meanings import Interpretation, understand
from ssmh.service.searching.profile import Profile
from ssmh.service.searching.words import KnownWord, WordKnowledge
from ssmh.settings import Settings
from ssmh.waiting import Wait, give_way, may_block

MAX_SPELL_CHECKED = 10  # Unknown words of one query. Each costs a pass over the vocabulary.
NEAR_CANDIDATES = 200
"""The stored words with the same first letter that a misspelling is compared with."""
CACHED_QUERIES = 512  # Queries of words whose encoding is kept. It was not tuned.


@dataclass(slots=True)
class Reading:
    """An encoded query. Only a query of words has a `request`, which suits any target modality."""

    item: Item
    code: Codes
    embedding: Floats
    request: Request | None = None
    meaning: Interpretation = field(default_factory=Interpretation)
    typed: str = ""  # The wanted words, as they came.


class NothingKnown(InvalidInput):
    """A query has words, but none that the model or the collection knows."""

    def __init__(self, meaning: Interpretation) -> None:
        listed = ", ".join(map(brief, meaning.unknown[:MAX_SPELL_CHECKED]))
        near = list(dict.fromkeys(tag for tags in meaning.suggestions.values() for tag in tags))
        remedy = f"Did you mean {', '.join(map(brief, near[:5]))}?"
        remedy = remedy if near else "GET /v1/tags lists them."
        super().__init__("no_known_tags", f"The query has no known tag: {listed}. {remedy}")
        self.meaning = meaning


class QueryReader:
    """Reads queries for one model and one collection. Threads may share it."""

    def __init__(self, model: Model, index: ItemIndex, settings: Settings) -> None:
        self.model, self.knowledge = model, WordKnowledge(model, index)
        self.profile = Profile.of(model)
        self._index, self._settings = index, settings
        self._classes = {word_key(name): [name] for name in model.classes}
        self._encoded = lru_cache(CACHED_QUERIES)(self._encode_words)

    def read(self, modality: str, given: Input, *, dates: bool = False) -> Reading:
        """Encode one input, or raise the reason why it cannot be searched by."""
        [reading] = self.read_many(modality, [given], dates=dates)
        if isinstance(reading, SSMHError):
            raise reading
        return reading

    def read_many(
        self, modality: str, inputs: Sequence[Input], *, dates: bool = False
    ) -> list[Reading | SSMHError]:
        """Encode inputs, and return a reading or an error for each. `dates` are read from text."""
        featurizer = self.model.featurizer(modality)
        results: dict[int, Reading | SSMHError] = {}
        within, items = {}, {}
        for row, given in enumerate(inputs):
            try:
                check_input(given, self._settings)
                within[row] = given
            except SSMHError as error:
                results[row] = error
        for row, prepared in zip(within, featurizer.prepare(list(within.values())), strict=True):
            give_way()
            if isinstance(prepared, SSMHError):
                results[row] = prepared
            elif isinstance(prepared, Worded):
                results[row] = self._read_typed(featurizer, prepared, dates=dates)
            else:
                items[row] = Item("", {modality: prepared})
        if items:
            encoded = zip(items.items(), *self.model.represent(list(items.values())), strict=True)
            for (row, item), code, embedding, usable in encoded:
                results[row] = Reading(item, code, embedding) if usable else _all_zeros()
        return [results[row] for row in range(len(inputs))]

    def warm_up(self) -> None:
        """Load the networks that read words, and have them encode the known words."""
        for name, featurizer in self.model.featurizers.items():
            if featurizer.text_side:
                featurizer.text_side.load()
            if featurizer.reads_meaning:
                featurizer.check()
            if featurizer.thesaurus:
                self.read_many(name, [Tags({"a word that no item has": 1.0})])

    def near(self, word: str) -> list[str]:
        """List the known words that are a typing mistake or two away from this one."""
        may_block(Wait.STORE)
        for vocabulary in self._vocabularies:
            if found := vocabulary.near(word):
                return found
        others = self._index.complete(word_key(word)[:1], NEAR_CANDIDATES)
        return Vocabulary([w.spelling for w in others], [w.written for w in others]).near(word)

    def _read_typed(
        self, featurizer: Featurizer, given: Worded, *, dates: bool
    ) -> Reading | SSMHError:
        """Take a date out of the text, and read what is left as words."""
        tags, captions = tags_of(given), captions_of(given)
        dated = None
        if dates and len(captions) == 1 and not naming.read_path(captions[0], self._index):
            dated = naming.read_date(captions[0], self._index, date.today())
        if not dated:
            return self._read_words(featurizer, given)
        if dated.rest or tags:
            rest = words_input(tags, [dated.rest] * bool(dated.rest))
            reading = self._read_words(featurizer, rest)
            if isinstance(reading, SSMHError):
                return reading
            assert reading.request
            reading.request = requests.within(reading.request, dated.clause)
        else:
            request = requests.listing(self.model, dated.words, dated.clause)
            reading = Reading(Item("", {}), request.code, request.embedding, request)
        reading.meaning.dated = dated
        return reading

    def _read_words(self, featurizer: Featurizer, given: Worded) -> Reading | SSMHError:
        known = self.knowledge.look_up(keys_to_look_up(given) | {ANY_TEXT})
        asked = read_query(given, known.keys() - {ANY_TEXT})
        sentence = "" if tags_of(given) else " ".join(captions_of(given))
        if named := self._as_name(given, asked, known):
            meaning = Interpretation([named])
        else:
            meaning = understand(self.model, self._index, featurizer, asked, sentence)
        asked = meaning.asked
        if related := {key for word in asked for key, _ in word.related}:
            known |= self.knowledge.look_up(related)
        sentences = captions_of(given) if featurizer.reads_meaning else ()
        if any(word.weight < 0 for word in asked):
            sentences = ()  # A sentence encoder would hardly notice the negation.
        meaning.suggestions = {w: self.near(w) for w in meaning.unknown[:MAX_SPELL_CHECKED]}
        used = related.union(*(form for word in asked for form in word.forms))
        if len(asked) >= requests.SENTENCE_WORDS:
            used.add(ANY_TEXT)
        encoded = self._encoded(
            featurizer.modality,
            tuple(sorted(asked, key=lambda word: word.key)),
            tuple(known[key] for key in sorted(used & known.keys())),
            sentences,
            self.knowledge.stage(),
            listed=not captions_of(given),
        )
        if encoded is None:
            return NothingKnown(meaning) if meaning.unknown else _no_words()
        item, request = encoded
        typed = [*(tag for tag, w in tags_of(given).items() if w > 0), *captions_of(given)]
        return Reading(item, request.code, request.embedding, request, meaning, " ".join(typed))

    def _as_name(
        self, given: Worded, asked: list[QueryWord], known: Container[str]
    ) -> QueryWord | None:
        """Read a query of one tag or one text as a path, or as the start of a file's name."""
        texts = [*captions_of(given), *tags_of(given)]
        if len(texts) != 1 or min(tags_of(given).values(), default=1) <= 0:
            return None
        [text], index = texts, self._index
        word = None if word_key(text) in known else naming.read_path(text, index)
        word = word or naming.read_name(text, asked, known, index)
        return word and word._replace(is_meant=bool(self.model.text_side) and not word.is_name)

    def _encode_words(
        self,
        modality: str,
        asked: tuple[QueryWord, ...],
        counted: tuple[KnownWord, ...],
        sentences: tuple[str, ...],
        stage: int,
        *,
        listed: bool,
    ) -> tuple[Item, Request] | None:
        may_block(Wait.STORE)  # A word's first use reads the items that carry it.
        known = {word.key: word for word in counted}
        tags, classes = self._as_trained(modality, [w for w in asked if not w.is_meant], known)
        item = Item("", {modality: words_input({}, sentences) if sentences else tags}, classes)
        [code], [embedding], [usable] = self.model.represent([item])
        words = [word for word in asked if word.forms or word.related or word.is_meant]
        if not usable and not words:
            return None
        maker = requests.WordRequests(self.knowledge, self.profile, known, stage)
        return item, maker.request(words, code if usable else None, embedding, listed=listed)

    def _as_trained(
        self, modality: str, asked: Sequence[QueryWord], known: Mapping[str, KnownWord]
    ) -> tuple[Tags, tuple[str, ...]]:
        """Write the query in the model's own spellings. A word that is no tag may name a class."""
        vocabulary = self.model.featurizers[modality].vocabulary or Vocabulary()
        weights, classes = {}, []
        for word in asked:
            trained = (form for form in word.forms if self.model.spellings.keys() >= set(form))
            keys = next(trained, ())
            for spelling in [known[key].spelling for key in keys] or [word.text]:
                weights[spelling] = word.weight
                if word.weight > 0 and vocabulary.column(spelling) is None:
                    classes += self._classes.get(word_key(spelling), [])
        return Tags(weights), tuple(classes)

    @cached_property
    def _vocabularies(self) -> list[Vocabulary]:
        model = self.model
        of_tags = [each.vocabulary for each in model.featurizers.values() if each.vocabulary]
        return [*of_tags, Vocabulary(sorted(model.labels), [1] * len(model.labels))]


def _all_zeros() -> InvalidInput:
    return InvalidInput(
        "empty_query",
        "The features are all 0, which stands for an input that is absent. Send an item's values.",
    )


def _no_words() -> InvalidInput:
    return InvalidInput(
        "empty_query",
        "The query is empty. Send at least one tag or word, with a weight that is not 0.",
    )
