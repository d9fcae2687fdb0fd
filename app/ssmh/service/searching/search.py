"""Searching by an input, by many inputs, by a stored item, or by examples and words together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, cast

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
from ssmh.service.searching.examples import Examples, by_examples
from ssmh.service.searching.grouping import MAX_GROUPS, best_of_each, without_copies
from ssmh.service.searching.meanings import Interpretation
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


class _Question(NamedTuple):
    """What one ranking is asked for. Every kind of search comes down to this."""

    like: Sequence[Reading] = ()
    unlike: Sequence[Reading] = ()
    words: Reading | None = None

    @classmethod
    def of(cls, reading: Reading) -> "_Question":
        return cls(words=reading) if reading.request else cls([reading])


def search(
    catalog: Catalog, modality: str, given: Input, options: SearchOptions
) -> answers.UntimedHits:
    """Find the items that best match one input of this modality."""

    def work(model: Model) -> answers.UntimedHits:
        asking = _Search(catalog, model, options, [model.modality_for(modality, given)])
        return asking.hits(*asking.read_each([given]))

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
        places = {model.modality_for(modality, given) for given in inputs}
        asking = _Search(catalog, model, options, list(places) if len(places) == 1 else [modality])
        results = [
            failed_query(each) if isinstance(each, SSMHError) else cast(answers.BatchResult, each)
            for each in asking.results(asking.read_each(inputs))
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
        asking = _Search(catalog, model, options, list(reading.item.inputs))
        asking.query.exclude = item_id
        return asking.hits(_Question([reading]))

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
        asking = _Search(catalog, model, replace(options, target=options.target or model.pictures))
        asking.query.exclude = tuple(each for each in (*like, *unlike) if isinstance(each, str))
        wanted, unwanted = asking.read_examples(like), asking.read_examples(unlike)
        try:
            words = asking.read_words(like, unlike, text)
        except NothingKnown as error:
            return asking.hits(error)
        if not wanted and not words:
            raise InvalidInput("empty_query", "The query is empty. Send like, text or both.")
        return asking.hits(_Question(wanted, unwanted, words))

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


class _Search:
    """The steps of a search under one model. `sources` are the modalities that it searches by."""

    def __init__(
        self, catalog: Catalog, model: Model, options: SearchOptions, sources: Sequence[str] = ()
    ) -> None:
        self._catalog, self._model, self._options = catalog, model, options
        self._reader, self._sources = catalog.reader(model), sources
        self.query = _query(catalog, model, sources, options)

    def read_each(self, inputs: Sequence[Input]) -> list[_Question | SSMHError]:
        """Make a question of each input of the one source, or give the reason why there is none."""
        readings = self._reader.read_many(self._sources[0], inputs, dates=self._options.reads_dates)
        return [each if isinstance(each, SSMHError) else _Question.of(each) for each in readings]

    def read_examples(self, given: Sequence[Example]) -> list[Reading]:
        """Encode the examples that are not words."""
        return [
            _read_item(self._catalog, self._model, each)
            if isinstance(each, str)
            else self._reader.read(*each)
            for each in given
            if isinstance(each, str) or not isinstance(each[1], Worded)
        ]

    def read_words(
        self, like: Sequence[Example], unlike: Sequence[Example], text: str
    ) -> Reading | None:
        """Read the text together with the examples that are words, as one query."""
        tags: dict[str, float] = {}
        texts = [text] * bool(text.strip())
        for sign, given in ((1, like), (-1, unlike)):
            for modality, words in (each for each in given if not isinstance(each, str)):
                self._model.featurizer(modality)
                tags |= {tag: sign * weight for tag, weight in tags_of(words).items()}
                if sign > 0:
                    texts += captions_of(words)
                else:
                    tags |= dict.fromkeys(captions_of(words), -1.0)
        if not tags and not texts:
            return None
        modality = self._model.worded or TEXT
        query = words_input(tags, [" ".join(texts)] * bool(texts))
        return self._reader.read(modality, query, dates=self._options.reads_dates)

    def hits(self, question: _Question | SSMHError) -> answers.UntimedHits:
        """Answer one question, or raise the reason why it cannot be answered."""
        [result] = self.results([question])
        if isinstance(result, SSMHError):
            raise result
        return {**result, "model": self._model.version}

    def results(
        self, questions: Sequence[_Question | SSMHError]
    ) -> list[answers.QueryResult | SSMHError]:
        """Answer each question. If only matches are wanted, unknown words simply have none."""
        requests = [self._request(*each) for each in questions if isinstance(each, _Question)]
        pages = iter(self._pages(requests) if requests else [])
        results: list[answers.QueryResult | SSMHError] = []
        for each in questions:
            if isinstance(each, _Question):
                results.append(_result(next(pages), (each.words or each.like[0]).meaning))
            elif isinstance(each, NothingKnown) and self._options.wants_matches:
                nothing = Page([], 0, {key: {} for key in self.query.facets})
                results.append(_result(nothing, each.meaning))
            else:
                results.append(each)
        return results

    def _request(
        self, like: Sequence[Reading], unlike: Sequence[Reading], words: Reading | None
    ) -> Request:
        """Choose how items are scored: by the words, by examples' embeddings or by the cosine."""
        query, of_words = self.query, words.request if words else None
        wants_cosine = self._options.metric == "cosine"
        if query.carried != "first" and (not of_words or wants_cosine):
            raise InvalidInput(
                "invalid_option",
                f"carried is {query.carried!r}, but the query has no words for an item to carry. "
                "Leave it out, or filter by tags.",
            )
        examples = Examples(self._reader, [*like, words] if words else like, unlike, query.target)
        if wants_cosine:
            return examples.by_cosine()
        if of_words and (like or unlike):
            return by_examples(self._reader, like, unlike, query.target, of_words)
        is_plain = not of_words or self._has_only_cosine(of_words)
        if query.rescore and is_plain and examples.start_from_cosine():
            return examples.by_cosine(learned=True)
        return of_words or by_examples(self._reader, like, unlike, query.target)

    def _pages(self, asked: list[Request]) -> list[Page]:
        """Find a page of hits for each request, with only the best of a group or of copies."""
        query, options, index = self.query, self._options, self._catalog.index

        def answer(requests: list[Request], query: Query) -> list[Page]:
            give_way()
            return index.answer(self._model.version, requests, query)

        def answer_one(request: Request, query: Query) -> Page:
            return answer([request], query)[0]

        if (key := options.group_by) is not None:
            return [best_of_each(answer_one, each, query, checked_key(key)) for each in asked]
        if not options.copies and isinstance(index, LocalIndex) and index.copy_store.any():
            return [without_copies(answer_one, r, query, index.copy_store.groups) for r in asked]
        step = 1 if query.exact else max(HITS_PER_STEP // max(query.offset + query.k, 10), 1)
        steps = (asked[start : start + step] for start in range(0, len(asked), step))
        return [page for requests in steps for page in answer(requests, query)]

    def _has_only_cosine(self, words: Request) -> bool:
        """If no item carries a word, a model that has learned nothing has only their cosine."""
        if not self._reader.profile.unlearned or self.query.carried != "first":
            return False
        is_new = all(word.weight > 0 and not word.carriers for word in words.words or ())
        return is_new and words.within is None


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


def _result(hits: Page, meaning: Interpretation) -> answers.QueryResult:
    result: answers.QueryResult = {
        "hits": list(hits),
        "match_count": hits.match_count,
        "understood": {},
        "unknown_tags": meaning.unknown,
        "suggestions": meaning.suggestions,
        "read_as": meaning.read_as,
    }
    if hits.facets:
        result["facets"] = hits.facets
    if dated := meaning.dated:
        result |= {"understood": {"taken": dated.bounds}, "other_words": dated.rest}
    return result


def _query(catalog: Catalog, model: Model, sources: Sequence[str], options: SearchOptions) -> Query:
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
    return Query(
        _target(catalog, model, sources, options.target),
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


def _target(catalog: Catalog, model: Model, sources: Sequence[str], target: str | None) -> str:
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
