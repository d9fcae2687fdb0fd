"""Keeping only the best hit for each value of a key, or of a picture's copies."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from ssmh.answers import Hit
from ssmh.index import Filter, Page, Query, Request
from ssmh.index.clauses import Not
from ssmh.index.filters import AnyOf, Value, values_of
from ssmh.waiting import Wait, may_block

MAX_GROUPS = 1000  # Each round of searching lists all the groups before it.
FIRST_HITS, MOST_HITS = 64, 2048  # Of one round. They do not depend on the page, so pages agree.
_VALUES_PER_TEST = 10_000  # Far below what one SQL statement takes.


def best_of_each(
    answer: Callable[[Request, Query], Page], request: Request, query: Query, key: str
) -> Page:
    """Search in rounds, each of which filters out the values so far. So no large group is read.

    An item without a value stands alone. One with several must be the first for all of them.
    """
    hits: list[Hit] = []
    seen: dict[Value, None] = {}
    asked, end = replace(query, offset=0, k=FIRST_HITS), query.offset + query.k
    found = first = answer(request, asked)
    while True:
        ceiling = hits[-1]["score"] if hits and query.order == "score" else float("inf")
        before = len(hits)
        for hit in found:
            if seen.keys().isdisjoint(values := values_of(hit, key)):
                seen |= dict.fromkeys(values)
                hits.append({**hit, "score": min(hit["score"], ceiling)})
        if len(hits) >= end or len(found) < asked.k or len(hits) == before:
            return Page(hits[query.offset : end], first.match_count, first.facets)
        asked = replace(
            asked,
            k=min(2 * asked.k, MOST_HITS),
            filter=(*query.filter, *_none_of(key, tuple(seen))),
            exclude=(*query.excluded, *(hit["id"] for hit in hits)),
            facets=(),
        )
        # The nearest pictures are raised only among the first hits.
        found = answer(
            request if request.picture is None else replace(request, picture=None), asked
        )


def without_copies(
    answer: Callable[[Request, Query], Page],
    request: Request,
    query: Query,
    groups_of: Callable[[Sequence[str]], list[list[str]]],
) -> Page:
    """Keep the first hit of each group of copies, which then counts the others.

    The ranking is read from its start, and does not depend on how far. So pages agree.
    """
    end = query.offset + query.k
    asked = replace(query, offset=0, k=end + end // 2 + 2)
    found = first = answer(request, asked)
    while True:
        groups = groups_of([hit["id"] for hit in found])
        group_of = {item_id: group for group in groups for item_id in group}
        hits: dict[str, Hit] = {}
        for hit in found:
            group = group_of.get(hit["id"], [hit["id"]])
            if group[0] not in hits:
                others = sum(item_id not in query.excluded for item_id in group) - 1
                hits[group[0]] = {**hit, "copies": others} if others else hit
        if len(hits) >= end or len(found) < asked.k:
            return Page([*hits.values()][query.offset : end], first.match_count, first.facets)
        if asked.k > FIRST_HITS:
            may_block(Wait.STORE)
        asked = replace(asked, k=4 * asked.k, facets=())
        found = answer(request, asked)


def _none_of(key: str, values: tuple[Value, ...]) -> Filter:
    starts = range(0, len(values), _VALUES_PER_TEST)
    return tuple(Not(AnyOf(key, values[at : at + _VALUES_PER_TEST])) for at in starts)
