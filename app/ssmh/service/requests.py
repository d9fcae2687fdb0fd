"""What the index is asked for a query: the words to find, and how to weigh an embedding's parts.

The *content* is the part of an embedding that stands for all of an input's words together. The
weights here were chosen on validation splits of Corel5k, Flickr8k and the demo collection.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ssmh.features.words.query import QueryWord
from ssmh.index import Request, Word
from ssmh.index.protocol import Codes, Floats
from ssmh.index.words import ANY_TEXT, Clause, Every, Some, term
from ssmh.models import Model
from ssmh.models.directions import UNKNOWN_PRIOR, Direction, mixed
from ssmh.service.words import KnownWord, WordKnowledge

MAX_WORDS = 32
"""Of a longer query, only the words with the most weight are scored, to bound the time."""
MAX_PROBES = 4  # Each code that candidates are gathered around costs another search.
SENTENCE_WORDS = 3
"""From this many words on, the rare ones weigh more. For two words, that loses .01 of MAP."""
FLOOR, FLOOR_PER_PRIOR = 0.01, 0.3
"""A word's probability is floored softly at `FLOOR + FLOOR_PER_PRIOR * prior`."""
KEYWORD_CONTENT, SENTENCE_CONTENT = 0.25, 2.0
"""The weight of the content, where the single words' weights add up to 1."""
EMBEDDED_CONTENT, EMBEDDED_BREADTH = 0.05, 2
"""A sentence encoder blurs similar words, in the content and so in the codes. So its content weighs
less for a keyword, and its shortlist is longer. Together these win back .007 of a keyword's MAP."""
CLASS_PER_TAG, MAX_CLASS = 2.0, 6.0
"""A list of many tags describes a kind of picture, so each tag past two favours its class."""
WHOLE_EMBEDDING = 4.0  # The weight of the embedding, for a model that has no directions for words.


def across(model: Model, code: Codes, embedding: Floats) -> Request:
    """Make the request for searching another modality than the query's, by dot product."""
    return Request.plain(code, embedding, model.parts, cosine=False)


def alike(model: Model, code: Codes, embedding: Floats, modality: str) -> Request:
    """Make the request for searching the query's own modality, by cosine.

    An ambiguous item has a short embedding, and by dot product would not even find itself.
    """
    layout = model.directions.layout
    if layout is None or modality not in layout.appearance:
        return Request.plain(code, embedding, model.parts, cosine=True)
    own = layout.appearance[modality]
    compared = (layout.classes, layout.content, own, layout.words)
    numbers = [model.parts.index(part) for part in compared if embedding[part].any()]
    cosines = {number: 1 / len(numbers) for number in numbers}
    picture = model.parts.index(own) if embedding[own].any() else None
    return Request(code, embedding, model.parts, cosines=cosines, picture=picture)


def for_words(
    knowledge: WordKnowledge,
    asked: Sequence[QueryWord],
    known: Mapping[str, KnownWord],
    encoded: tuple[Codes | None, Floats],
    *,
    listed: bool,
) -> Request:
    """Make the request for a query of words.

    `encoded` is the model's code and embedding of the whole query. The code is None if the model
    knows none of it. The words are `listed` if they came as tags.
    """
    model, (code, embedding) = knowledge.model, encoded
    wanted = sum(word.weight > 0 and not word.is_hint for word in asked)
    is_sentence = wanted >= SENTENCE_WORDS
    weights = [word.weight * (_rarity(word, known, model) if is_sentence else 1) for word in asked]
    signs = {word.key: word.weight > 0 for word in asked}
    words, of_examples = [], []
    for word, weight in sorted(zip(asked, weights, strict=True), key=lambda x: -abs(x[1]))[
        :MAX_WORDS
    ]:
        # In "dog -dogs", neither word may match the other as its singular or plural.
        forms = [
            form for form in word.forms if signs.get(" ".join(form), weight > 0) == (weight > 0)
        ]
        direction, codes = _direction(knowledge, word, (forms or word.forms or [()])[0], known)
        words.append(_word(word, forms, known, weight, direction))
        of_examples += codes if weight > 0 else []
    words.sort(key=lambda word: word.spelling.casefold())

    best = model.directions.best_code([w.direction for w in words], [w.weight for w in words])
    own = code if best is None or is_sentence else None
    probes = [probe for probe in (best, own, *of_examples) if probe is not None][:MAX_PROBES]
    dots, cosines = {}, {}
    if code is None:
        code = (of_examples or probes or [np.zeros(model.options.bits // 8, np.uint8)])[0]
    elif (layout := model.directions.layout) is None:
        dots[0] = WHOLE_EMBEDDING
    else:
        if listed and is_sentence and layout.classes in model.parts:
            dots[model.parts.index(layout.classes)] = min(CLASS_PER_TAG * (wanted - 2), MAX_CLASS)
        if layout.content in model.parts:
            cosines[model.parts.index(layout.content)] = _content_weight(model, is_sentence)
    if model.text_side and best is not None:
        code = best  # A picture-and-text model knows far more than a few tags do.
    breadth = EMBEDDED_BREADTH if model.has_encoder else 1
    request = Request(code, embedding, model.parts, dots, cosines, breadth=breadth)
    return replace(request, words=tuple(words), probes=tuple(probes))


def _content_weight(model: Model, is_sentence: bool) -> float:
    if is_sentence:
        return KEYWORD_CONTENT if model.text_side else SENTENCE_CONTENT
    return EMBEDDED_CONTENT if model.has_encoder else KEYWORD_CONTENT


def _direction(
    knowledge: WordKnowledge, word: QueryWord, keys: Sequence[str], known: Mapping[str, KnownWord]
) -> tuple[Direction, list[Codes]]:
    """Return the direction that scores pictures for a word, and the codes of its examples."""
    if word.is_meant:
        return knowledge.meant(word.text), []
    shares = dict(word.related) or dict.fromkeys(keys, 1.0)
    estimates = {key: knowledge.estimate(known[key]) for key in shares if key in known}
    found = [(each.direction, shares[key]) for key, each in estimates.items() if each.direction]
    codes = [each.code for key, each in estimates.items() if each.code is not None and key in keys]
    return mixed(*zip(*found, strict=True)) if found else _no_direction(knowledge.model), codes


def _word(
    word: QueryWord,
    forms: Sequence[tuple[str, ...]],
    known: Mapping[str, KnownWord],
    weight: float,
    direction: Direction,
) -> Word:
    clauses = [_all_of(form) for form in forms]
    loose = clauses[0] if len(clauses) == 1 else Some(tuple(clauses))
    key = word.forms[0][0] if word.related and word.forms else word.key
    return Word(
        spelling=known[key].spelling if key in known else word.text.lower(),
        weight=weight,
        exact=term(word.key) if word.forms else loose,
        loose=loose,
        carriers=_carriers(word, known),
        direction=direction.vector,
        offset=direction.offset,
        floor=FLOOR + FLOOR_PER_PRIOR * direction.prior,
        is_hint=word.is_hint,
    )


def _all_of(keys: tuple[str, ...]) -> Clause:
    return term(keys[0]) if len(keys) == 1 else Every(tuple(map(term, keys)))


def _carriers(word: QueryWord, known: Mapping[str, KnownWord]) -> int:
    """Return an upper bound on the items that carry the word in some form."""
    return sum(min(known[key].items if key in known else 0 for key in form) for form in word.forms)


def _rarity(word: QueryWord, known: Mapping[str, KnownWord], model: Model) -> float:
    """Return the root of the word's inverse document frequency, now or else in training."""
    keys = word.forms[0] if word.forms else ()
    trained = model.directions.trained(keys[0]) if len(keys) == 1 else None
    share = trained.prior if trained else UNKNOWN_PRIOR
    if ANY_TEXT in known and (carriers := _carriers(word, known)):
        share = max(carriers / known[ANY_TEXT].items, trained.prior if trained else 0)
    return float(np.log1p(1 / max(share, 1e-9))) ** 0.5


def _no_direction(model: Model) -> Direction:
    return Direction(np.zeros(model.width, np.float32), 0.0, UNKNOWN_PRIOR, 0)
