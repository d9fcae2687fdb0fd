"""Searching by an input, by many inputs, by a stored item, or by examples and words together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, cast

from ssmh import answers
from ssmh.errors import InvalidInput, SSMHError, TooLarge, brief
from ssmh.index import LocalIndex, ModelChanged, Page, Query, Request, parse_filter
from ssmh.index.filters import checked_key
from ssmh.index.protocol import CarriedOption
from ssmh.index.scoring import Order
from ssmh.items import TEXT, Input, Item, Worded, captions_of, tags_of, words_input
from ssmh.models import Model
from ssmh.service.catalog import Catalog
from ssmh.service.editing.items import fetch
from ssmh.service.searching import examples
from ssmh.service.searching.grouping import MAX_GROUPS, best_of_each, without_copies
from ssmh.service.searching.queries import NothingKnown, Reading
from ssmh.waiting import give_way

PAGES_PER_BATCH = 10  # A batch may return this many times `max_results` hits.
MAX_EXAMPLES = 100  # Of one combined search. Each may be a picture to read.
MAX_FACETS = 16  # Each key is read for every match.
HITS_PER_STEP = 320  # A batch gives way to other work after so many.


@dataclass(slots=True)
class SearchOptions:
    """What to search, and which hits to return. docs/api.md explains each option."""

    k: int = 10
    offset: int = 0
    target: str | None = None
    filter: Any = None
    rescore: bool = True
    exact: bool = False
    max_distance: int | None = None
    carried: CarriedOption = "first"
    only_matches: bool = False
    order: Order = "score"
    literal: bool = False
    metric: Literal["learned", "cosine"] = "learned"
    facets: Sequence[str] | None = None
    group_by: str | None = None
    copies: bool = False

    @property
    def wants_matches(self) -> bool:
        """Whether the hits that are no matches are left out."""
        return self.only_matches or self.order != "score"

    @property
    def reads_dates(self) -> bool:
        """Whether dates in the text narrow the matches."""
        return not self.literal and self.metric != "cosine"


Example = str | tuple[str, Input]
"""A stored item's id, or a modality with an input."""


def search(
    catalog: Catalog, modality: str, given: Input, options: SearchOptions
) -> answers.UntimedHits:
    """Find the items that best match one input of this modality."""

    def work(model: Model) -> answers.UntimedHits:
        [result] = _search_each(catalog, model, modality, [given], options)
        if isinstance(result, SSMHError):
            raise result
        return {**result, "model": model.version}

    # An answer with no hits may not reach the index, which is what notices an outdated model.
    return (catalog.with_model if options.wants_matches else catalog.with_last_model)(work)


def search_many(
    catalog: Catalog, modality: str, inputs: Sequence[Input], options: SearchOptions
) -> answers.UntimedBatchHits:
    """A result per input, in order. One that cannot be answered has an `error` and no hits."""
    settings = catalog.settings
    most_hits = PAGES_PER_BATCH * settings.max_results
    if len(inputs) * (options.offset + options.k) > most_hits:
        raise InvalidInput(
            "too_many_results",
            f"{len(inputs):,} queries times k plus offset come to more than {most_hits:,} hits. "
            "Split the batch, or lower k.",
        )

    def work(model: Model) -> answers.UntimedBatchHits:
        results = [
            failed_query(each) if isinstance(each, SSMHError) else cast(answers.BatchResult, each)
            for each in _search_each(catalog, model, modality, inputs, options)
        ]
        return {"results": results, "model": model.version}

    return catalog.with_model(work)


def failed_query(error: SSMHError) -> answers.BatchResult:
    """The entry that stands in a batch's results for a query that cannot be answered."""
    return {"hits": [], "error": {"code": error.code, "message": error.message}}


def similar(catalog: Catalog, item_id: str, options: SearchOptions) -> answers.UntimedHits:
    """Find the items that are most like a stored one, which is itself left out."""

    def work(model: Model) -> answers.UntimedHits:
        reading = _read_item(catalog, model, item_id)
        query = _query(catalog, model, list(reading.item.inputs), options)
        query.exclude = item_id
        request = _request(catalog, model, [reading], [], None, query, options)
        [hits] = _answer(catalog, model, [request], query, options)
        return {**_result(hits, None), "model": model.version}

    return catalog.with_model(work)


def combined(
    catalog: Catalog,
    like: Sequence[Example],
    unlike: Sequence[Example],
    text: str,
    options: SearchOptions,
) -> answers.UntimedHits:
    """Find the items that resemble some examples, and not others, and that show a text."""
    if len(like) + len(unlike) > MAX_EXAMPLES:
        raise TooLarge(
            "too_many_queries",
            f"like and unlike have {len(like) + len(unlike):,} entries, but the limit is "
            f"{MAX_EXAMPLES}. Send fewer.",
        )

    def work(model: Model) -> answers.UntimedHits:
        query = _query(
            catalog, model, [], replace(options, target=options.target or model.pictures)
        )
        query.exclude = tuple(each for each in (*like, *unlike) if isinstance(each, str))
        wanted, unwanted = (_read_examples(catalog, model, each) for each in (like, unlike))
        try:
            words = _read_words(catalog, model, like, unlike, text, options)
        except NothingKnown as error:
            if not options.wants_matches:
                raise
            return {**_no_result(error, query), "model": model.version}
        if not wanted and not words:
            raise InvalidInput("empty_query", "The query is empty. Send like, text or both.")
        request = _request(catalog, model, wanted, unwanted, words, query, options)
        [hits] = _answer(catalog, model, [request], query, options)
        return {**_result(hits, words), "model": model.version}

    return catalog.with_model(work)


def check_ready(catalog: Catalog) -> None:
    """Search every modality once, and raise any error that a user's search would meet."""

    def work(model: Model) -> None:
        codes, embeddings, _ = model.represent([Item("", {})])
        for modality in model.featurizers:
            catalog.index.search(
                model.version, codes, embeddings, Query(modality, 1, rescore=False)
            )

    catalog.with_model(work)


def _search_each(
    catalog: Catalog, model: Model, modality: str, inputs: Sequence[Input], options: SearchOptions
) -> list[answers.QueryResult | SSMHError]:
    places = {model.modality_for(modality, given) for given in inputs}
    modality = places.pop() if len(places) == 1 else modality
    query = _query(catalog, model, [modality], options)
    readings = catalog.reader(model).read_many(modality, inputs, dates=options.reads_dates)
    good = [
        _request(catalog, model, [], [], each, query, options)
        if each.request
        else _request(catalog, model, [each], [], None, query, options)
        for each in readings
        if isinstance(each, Reading)
    ]
    pages = iter(_answer(catalog, model, good, query, options) if good else [])
    return [
        _result(next(pages), each)
        if isinstance(each, Reading)
        else _no_result(each, query)
        if isinstance(each, NothingKnown) and options.wants_matches
        else each
        for each in readings
    ]


def _read_item(catalog: Catalog, model: Model, item_id: str) -> Reading:
    stored = fetch(catalog, item_id)
    if stored.model != model.version:
        raise ModelChanged
    [code], [embedding], [usable] = model.represent([stored.item])
    if not usable:
        raise InvalidInput(
            "no_known_tags",
            f"Item {brief(item_id)} has no known tag and no other input, so nothing is like "
            "it. Retrain, so that the model learns its tags.",
        )
    return Reading(stored.item, code, embedding)


def _read_examples(catalog: Catalog, model: Model, given: Sequence[Example]) -> list[Reading]:
    """Encode the examples that are not words."""
    return [
        _read_item(catalog, model, each)
        if isinstance(each, str)
        else catalog.reader(model).read(*each)
        for each in given
        if isinstance(each, str) or not isinstance(each[1], Worded)
    ]


def _read_words(
    catalog: Catalog,
    model: Model,
    like: Sequence[Example],
    unlike: Sequence[Example],
    text: str,
    options: SearchOptions,
) -> Reading | None:
    """Read the text together with the examples that are words, as one query."""
    tags: dict[str, float] = {}
    texts = [text] * bool(text.strip())
    for sign, given in ((1, like), (-1, unlike)):
        for modality, words in (each for each in given if not isinstance(each, str)):
            model.featurizer(modality)
            tags |= {tag: sign * weight for tag, weight in tags_of(words).items()}
            if sign > 0:
                texts += captions_of(words)
            else:
                tags |= dict.fromkeys(captions_of(words), -1.0)
    if not tags and not texts:
        return None
    query = words_input(tags, [" ".join(texts)] * bool(texts))
    return catalog.reader(model).read(model.worded or TEXT, query, dates=options.reads_dates)


def _request(
    catalog: Catalog,
    model: Model,
    like: list[Reading],
    unlike: list[Reading],
    words: Reading | None,
    query: Query,
    options: SearchOptions,
) -> Request:
    reader, of_words = catalog.reader(model), words and words.request
    if query.carried != "first" and (not of_words or options.metric == "cosine"):
        raise InvalidInput(
            "invalid_option",
            f"carried is {query.carried!r}, but the query has no words for an item to carry. "
            "Leave it out, or filter by tags.",
        )
    if options.metric == "cosine":
        return examples.by_cosine(reader, [*like, words] if words else like, unlike, query.target)
    if words and of_words and not like and not unlike:
        # If no item carries a word, then a model that has learned nothing has only their cosine.
        is_plain = model.is_cosine and query.carried == "first" and of_words.within is None
        if not (is_plain and all(w.weight > 0 and not w.carriers for w in of_words.words or ())):
            return of_words
        like, of_words = [words], None
    if (
        query.rescore
        and not of_words
        and examples.starts_from_cosine(model, like, unlike, query.target)
    ):
        return examples.by_cosine(reader, like, unlike, query.target, learned=True)
    if like and like[0].request:
        return like[0].request
    request = examples.by_examples(reader, like, unlike, query.target)
    return examples.with_words(request, of_words) if of_words else request


def _answer(
    catalog: Catalog, model: Model, asked: list[Request], query: Query, options: SearchOptions
) -> list[Page]:
    def answer(requests: list[Request], query: Query) -> list[Page]:
        give_way()
        return catalog.index.answer(model.version, requests, query)

    def answer_one(request: Request, query: Query) -> Page:
        return answer([request], query)[0]

    if options.group_by is not None:
        return [best_of_each(answer_one, r, query, checked_key(options.group_by)) for r in asked]
    if (
        not options.copies
        and isinstance(index := catalog.index, LocalIndex)
        and index.copy_store.any()
    ):
        return [without_copies(answer_one, r, query, index.copy_store.groups) for r in asked]
    step = 1 if query.exact else max(HITS_PER_STEP // max(query.offset + query.k, 10), 1)
    steps = (asked[start : start + step] for start in range(0, len(asked), step))
    return [page for requests in steps for page in answer(requests, query)]


def _result(hits: Page, words: Reading | None) -> answers.QueryResult:
    result: answers.QueryResult = {
        "hits": list(hits),
        "match_count": hits.match_count,
        "understood": {},
        "unknown_tags": words.unknown if words else [],
        "suggestions": words.suggestions if words else {},
        "read_as": words.read_as if words else {},
    }
    if hits.facets:
        result["facets"] = hits.facets
    if words and words.dated:
        result |= {"understood": {"taken": words.dated.bounds}, "other_words": words.dated.rest}
    return result


def _no_result(error: NothingKnown, query: Query) -> answers.QueryResult:
    told: answers.QueryResult = _result(Page([], 0, {key: {} for key in query.facets}), None)
    return told | {"unknown_tags": error.unknown, "suggestions": error.suggestions}


def _query(catalog: Catalog, model: Model, sources: list[str], options: SearchOptions) -> Query:
    settings = catalog.settings
    if options.offset + options.k > settings.max_results:
        raise InvalidInput(
            "too_many_results",
            f"k plus offset is {brief(options.offset + options.k)}, but the limit is "
            f"{settings.max_results:,} (SSMH_MAX_RESULTS). Narrow the search with a filter.",
        )
    if options.group_by is not None and options.offset + options.k > MAX_GROUPS:
        raise InvalidInput(
            "too_many_results",
            f"k plus offset is {options.offset + options.k:,}, but with group_by the limit is "
            f"{MAX_GROUPS:,}. Narrow the search with a filter.",
        )
    if len(facets := tuple(dict.fromkeys(options.facets or ()))) > MAX_FACETS:
        raise InvalidInput(
            "too_many_facets",
            f"facets has {len(facets):,} keys, but the limit is {MAX_FACETS}. Ask for fewer.",
        )
    target = _target(catalog, model, sources, options.target)
    return Query(
        target,
        options.k,
        options.offset,
        parse_filter(options.filter, settings.max_filter_values),
        options.rescore or options.metric == "cosine",
        options.exact,
        options.max_distance,
        carried=options.carried,
        only_matches=options.only_matches,
        order=options.order,
        facets=tuple(map(checked_key, facets)),
    )


def _target(catalog: Catalog, model: Model, sources: list[str], target: str | None) -> str:
    """The modality to search: the one asked for, or else the one that the query is not of.

    For an item that has both of two modalities, it is the first.
    """
    for source in sources:
        model.featurizer(source)
    names = list(model.featurizers)
    if target is None and model.options.from_cosine and len(model.unworded) <= 2:
        # Never the words, or the first retraining would hide the items that have none.
        had = {f.modality for f in catalog.index.counts().forms} if len(names) > 2 else set()
        return min(model.unworded, key=lambda name: (name not in had, name in sources))
    if target is None and len(names) == 2:
        other = names[1] if sources == names[:1] else names[0]
        vocabulary = model.featurizers[other].vocabulary
        # A model that was trained on untagged pictures knows no tags, so pictures find pictures.
        return sources[0] if vocabulary is not None and not len(vocabulary) else other
    if target is None:
        raise InvalidInput(
            "missing_target",
            f"Model {model.version} has {len(names)} modalities, so the search needs a target. "
            f"Set target to one of: {', '.join(names)}.",
        )
    if target not in names:
        raise InvalidInput(
            "unknown_modality",
            f"The target {brief(target)} is not a modality. Use one of: {', '.join(names)}.",
        )
    return target
