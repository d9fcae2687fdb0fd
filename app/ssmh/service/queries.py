"""From a user's input to a code, or to the reason why it has none."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

from ssmh.errors import InvalidInput, SSMHError, brief
from ssmh.features import Vocabulary, fold
from ssmh.index import Encoded
from ssmh.items import Input, Item, Tags, Text
from ssmh.models import Model
from ssmh.service.limits import check_input
from ssmh.settings import Settings

SPELLED = 10  # Unknown tags that get near spellings.


@dataclass(slots=True)
class Reading:
    """What the model understood of a query."""

    item: Item
    unknown: list[str]
    suggestions: dict[str, list[str]]


def encode_queries(
    model: Model, modality: str, inputs: Sequence[Input], settings: Settings
) -> tuple[list[Reading | SSMHError], Encoded]:
    """A reading or an error per input, and a row of codes for each, which an error makes void."""
    featurizer = model.featurizer(modality)
    within, refused = [], {}
    for row, given in enumerate(inputs):
        try:
            check_input(given, settings)
            within.append(given)
        except SSMHError as error:
            refused[row] = error
    readings = [
        prepared if isinstance(prepared, SSMHError) else _read(model, modality, prepared)
        for prepared in featurizer.prepare(within)
    ]
    for row, cause in refused.items():
        readings.insert(row, cause)
    items = [each.item if isinstance(each, Reading) else Item("", {}) for each in readings]
    encoded = Encoded(*model.represent(items))
    for row, reading in enumerate(readings):
        if isinstance(reading, Reading) and not encoded.usable[row]:
            readings[row] = _nothing_known(reading)
    return readings, encoded


def encode_query(
    model: Model, modality: str, given: Input, settings: Settings
) -> tuple[Reading, Encoded]:
    [reading], encoded = encode_queries(model, modality, [given], settings)
    if isinstance(reading, SSMHError):
        raise reading
    return reading, encoded


def _read(model: Model, modality: str, prepared: Input) -> Reading:
    featurizer = model.featurizers[modality]
    unknown = featurizer.unknown(prepared)
    if not unknown:
        return Reading(Item("", {modality: prepared}), [], {})
    # A word that is no tag may name a class, as with photos sorted into folders and never tagged.
    names = _class_names(model)
    if isinstance(prepared, Tags):
        wanted = [tag for tag in unknown if prepared.weights.get(tag, 1) > 0]
        named = [
            names.spellings[column] for column in map(names.column, wanted) if column is not None
        ]
        unknown = [tag for tag in unknown if tag not in wanted or names.column(tag) is None]
    else:
        assert isinstance(prepared, Text)
        named = []
        found, others = names.read(prepared.text)
        left = set(map(fold, others))
        if any(fold(word) not in left for word in unknown):
            named, unknown = found, [word for word in unknown if fold(word) in left]
    tags = featurizer.vocabulary or Vocabulary()
    suggestions = {tag: tags.near(tag) or names.near(tag) for tag in unknown[:SPELLED]}
    return Reading(Item("", {modality: prepared}, tuple(named)), unknown, suggestions)


@lru_cache(maxsize=1)
def _class_names(model: Model) -> Vocabulary:
    return Vocabulary(model.classes, [1] * len(model.classes))


def _nothing_known(reading: Reading) -> InvalidInput:
    if not reading.unknown:
        return InvalidInput(
            "empty_query",
            "The query is empty. Send at least one tag or word, with a weight that is not 0.",
        )
    listed = ", ".join(map(brief, reading.unknown[:SPELLED]))
    near = list(dict.fromkeys(tag for tags in reading.suggestions.values() for tag in tags))
    remedy = (
        f"Did you mean {', '.join(map(brief, near[:5]))}?" if near else "GET /v1/tags lists them."
    )
    return InvalidInput("no_known_tags", f"The query has no known tag: {listed}. {remedy}")
