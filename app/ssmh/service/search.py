"""Searching by an input, by many inputs, or by a stored item."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, cast

from ssmh import answers
from ssmh.errors import InvalidInput, SSMHError, brief
from ssmh.index import Hit, ModelChanged, Query, Request, parse_filter
from ssmh.index.protocol import CarriedOption
from ssmh.items import Input, Item
from ssmh.models import Model
from ssmh.service import requests
from ssmh.service.catalog import Catalog
from ssmh.service.items import fetch
from ssmh.service.queries import Reading
from ssmh.settings import Settings

PAGES_PER_BATCH = 10  # A batch may return this many times `max_results` hits.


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


def search(
    catalog: Catalog, modality: str, given: Input, options: SearchOptions
) -> answers.UntimedHits:
    """Find the items that best match one input of this modality."""

    def work(model: Model) -> answers.UntimedHits:
        query = _query(model, [modality], options, catalog.settings)
        reading = catalog.reader(model).read(modality, given)
        request = _request(model, reading, query)
        [hits] = catalog.index.answer(model.version, [request], query)
        return {**_result(hits, reading), "model": model.version}

    return catalog.with_last_model(work)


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
        query = _query(model, [modality], options, settings)
        readings = catalog.reader(model).read_many(modality, inputs)
        good = [_request(model, each, query) for each in readings if isinstance(each, Reading)]
        pages = iter(catalog.index.answer(model.version, good, query) if good else [])
        results = [
            failed_query(each)
            if isinstance(each, SSMHError)
            else cast(answers.BatchResult, _result(next(pages), each))
            for each in readings
        ]
        return {"results": results, "model": model.version}

    return catalog.with_model(work)


def failed_query(error: SSMHError) -> answers.BatchResult:
    """The entry that stands in a batch's results for a query that cannot be answered."""
    return {"hits": [], "error": {"code": error.code, "message": error.message}}


def similar(catalog: Catalog, item_id: str, options: SearchOptions) -> answers.UntimedHits:
    """Find the items that are most like a stored one, which is itself left out."""

    def work(model: Model) -> answers.UntimedHits:
        stored = fetch(catalog, item_id)
        if stored.model != model.version:
            raise ModelChanged
        query = _query(model, list(stored.item.inputs), options, catalog.settings)
        query.exclude = item_id
        [code], [embedding], [usable] = model.represent([stored.item])
        if not usable:
            raise InvalidInput(
                "no_known_tags",
                f"Item {brief(item_id)} has no known tag and no other input, so nothing is like "
                "it. Retrain, so that the model learns its tags.",
            )
        reading = Reading(stored.item, code, embedding)
        [hits] = catalog.index.answer(model.version, [_request(model, reading, query)], query)
        return {**_result(hits, reading), "model": model.version}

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


def _request(model: Model, reading: Reading, query: Query) -> Request:
    if reading.request:
        return reading.request
    if query.carried != "first":
        raise InvalidInput(
            "invalid_option",
            f"carried is {query.carried!r}, but the query has no words for an item to carry. "
            "Leave it out, or filter by tags.",
        )
    if query.target in reading.item.inputs:
        return requests.alike(model, reading.code, reading.embedding, query.target)
    return requests.across(model, reading.code, reading.embedding)


def _result(hits: list[Hit], reading: Reading) -> answers.QueryResult:
    return {
        "hits": hits,
        "unknown_tags": reading.unknown,
        "suggestions": reading.suggestions,
        "read_as": reading.read_as,
    }


def _query(model: Model, sources: list[str], options: SearchOptions, settings: Settings) -> Query:
    if options.offset + options.k > settings.max_results:
        raise InvalidInput(
            "too_many_results",
            f"k plus offset is {brief(options.offset + options.k)}, but the limit is "
            f"{settings.max_results:,} (SSMH_MAX_RESULTS). Narrow the search with a filter.",
        )
    target = _target(model, sources, options.target)
    return Query(
        target,
        options.k,
        options.offset,
        parse_filter(options.filter, settings.max_filter_values),
        options.rescore,
        options.exact,
        options.max_distance,
        carried=options.carried,
    )


def _target(model: Model, sources: list[str], target: str | None) -> str:
    """The modality to search: the one asked for, or else the one that the query is not of.

    For an item that has both of two modalities, it is the first.
    """
    for source in sources:
        model.featurizer(source)
    names = list(model.featurizers)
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
