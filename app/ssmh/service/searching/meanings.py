"""Interpreting the words of a query that no item carries, with a model's neural networks.

A sentence encoder reads such a word as the known words of similar meaning. A picture-and-text model
scores the pictures by the word itself, and by a sentence as a whole.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import exp

from ssmh.features import Featurizer
from ssmh.features.words.carried import word_key
from ssmh.features.words.query import QueryWord
from ssmh.features.words.thesaurus import Thesaurus
from ssmh.index import ItemIndex
from ssmh.items import Tags
from ssmh.models import Model
from ssmh.service.searching.naming import Dated

# The next three were chosen on validation photos of Corel5k, with synonyms and translations of its
# keywords.
SAME_MEANING = 0.6
"""From this cosine on, a word stands for the known one, whose carriers then come first."""
RELATED, SOFTNESS = 24, 0.07
"""Pictures are scored by the `RELATED` nearest known words. A word's weight falls by a factor of e
for each `SOFTNESS` that its cosine is below the best."""
BESIDE_SENTENCE = 1 / 3
"""The weight of a known word beside its share of the whole sentence. Chosen on Flickr8k."""

MAX_REPORTED, REPORTED_WEIGHT = 3, 0.5
"""An answer's `read_as` names up to three words with at least half the best one's weight."""
MAX_LOOKED_UP = 10  # Unknown words of one query. Each costs a run of a network.
MAX_PRINTED = 3  # In a longer sentence, a word that only pictures' text has is not worth a run.
RECENT_TAGS, NEW_TAGS = 2000, 200
"""Of the `RECENT_TAGS` that changed last, up to `NEW_TAGS` that came after training count as known
words. Each has to be encoded once."""


@dataclass
class Interpretation:
    """The words to search by, and what an answer tells of how the query was read."""

    asked: list[QueryWord] = field(default_factory=list)
    unknown: list[str] = field(default_factory=list)  # Those that were left out.
    suggestions: dict[str, list[str]] = field(default_factory=dict)
    read_as: dict[str, list[str]] = field(default_factory=dict)
    dated: Dated | None = None


def understand(
    model: Model, index: ItemIndex, featurizer: Featurizer, asked: list[QueryWord], sentence: str
) -> Interpretation:
    """Decide what to search by for the words that were `asked`.

    `sentence` is the text that they were read from, and is empty if they came as tags.
    """
    unknown = [word.text for word in asked if not word.forms]
    if unknown and featurizer.reads_meaning:
        unknown = featurizer.unknown(Tags(dict.fromkeys(unknown, 1.0)))
    if side := model.text_side:
        unknown = [text for text in unknown if not side.knows(text)]
    result = Interpretation([word for word in asked if word.text not in unknown], unknown)
    if featurizer.thesaurus and not all(word.forms for word in result.asked):
        _read_as_others(result, featurizer.thesaurus, _new_words(model, index), sentence, model)
    if side:
        result.asked = _with_meanings(result.asked, sentence if side.knows(sentence) else "")
        meant = sorted((w for w in result.asked if w.is_meant), key=lambda w: -abs(w.weight))
        if excess := dict.fromkeys(meant[MAX_LOOKED_UP:]):
            result.asked = [word for word in result.asked if word not in excess]
            result.unknown += [word.text for word in excess]
    return result


def _read_as_others(
    result: Interpretation, thesaurus: Thesaurus, others: list[str], sentence: str, model: Model
) -> None:
    """Change `result` so that unknown words stand for known ones of similar meaning."""

    def read(word: QueryWord, *, loosely: bool) -> QueryWord:
        cosines = thesaurus.nearest(word.text, RELATED, others)
        best = max(cosines.values(), default=0)
        weights = {other: exp((cosine - best) / SOFTNESS) for other, cosine in cosines.items()}
        reported = [other for other in weights if weights[other] >= REPORTED_WEIGHT][:MAX_REPORTED]
        if best >= SAME_MEANING:
            word, reported = word._replace(forms=((word_key(reported[0]),),)), reported[:1]
        elif not loosely or not reported or model.text_side:
            return word
        result.read_as[word.text] = reported
        return word._replace(related=tuple((word_key(other), weights[other]) for other in weights))

    asked = result.asked
    for place in [place for place, word in enumerate(asked) if not word.forms][:MAX_LOOKED_UP]:
        asked[place] = read(asked[place], loosely=not sentence or asked[place].weight < 0)
    # In a sentence, most words only qualify the others. So it is read loosely only as a whole.
    wanted = [word for word in asked if word.weight > 0]
    if sentence and wanted and not any(word.forms for word in wanted):
        whole = read(_whole(asked, sentence), loosely=True)
        if whole.related:
            result.asked = [whole, *(word for word in asked if word.weight < 0)]


def _with_meanings(asked: list[QueryWord], sentence: str) -> list[QueryWord]:
    """Let a picture-and-text model read the whole sentence, in place of its unknown words."""
    wanted = [word for word in asked if word.weight > 0]
    if sentence and (len(wanted) > 1 or not asked or not all(word.forms for word in wanted)):
        known = [word._replace(weight=BESIDE_SENTENCE) for word in wanted if word.forms]
        if len(wanted) > MAX_PRINTED:
            known = [word if word.given_forms else word._replace(is_name=True) for word in known]
        rest = " ".join(word.text for word in wanted if not word.forms) if known else None
        whole = _whole(asked, sentence)._replace(is_hint=rest == "", rest=rest)
        asked = [*known, whole, *(word for word in asked if word.weight < 0)]
    return [word if word.forms else word._replace(is_meant=True) for word in asked]


def _whole(asked: Sequence[QueryWord], sentence: str) -> QueryWord:
    """Treat the sentence as one word, without its negated words, which a network would misread."""
    wanted = [word.text for word in asked if word.weight > 0]
    text = sentence if len(wanted) == len(asked) else " ".join(wanted)
    return QueryWord(text, word_key(text), max(len(wanted), 1), ())


def _new_words(model: Model, index: ItemIndex) -> list[str]:
    """List the classes, and the latest tags that came after training."""
    tags = [
        tag.spelling for tag in index.recent_tags(RECENT_TAGS) if tag.key not in model.spellings
    ]
    return [*model.classes[:NEW_TAGS], *tags[:NEW_TAGS]]
