"""Nested filters, counts, facets and groups in every back end, against plain Python."""

import random
from collections import Counter

import pytest

from ssmh.errors import InvalidInput
from ssmh.index import Query, parse_filter, ranking
from ssmh.service.searching.grouping import best_of_each
from tests.index.toy import OLD, ids, item

PROBE = item("probe", 10**6)
BRANDS = ["acme", "globex", 7, True, None]


def product(n):
    rng = random.Random(n)
    metadata = {"price": rng.randrange(100), "model": f"m{n % 90}", "kind": "ab"[n % 50 == 0]}
    if n % 4:
        metadata["brand"] = rng.choice(BRANDS)
    if n % 3:
        metadata["sizes"] = rng.sample(range(20), rng.randrange(3))
    if n % 5 == 0:
        metadata["place"] = {"city": "Oslo"}
    return item(f"p{n}", n, labels=["sale"] * (n % 7 == 0), metadata=metadata)


STOCK = [product(n) for n in range(700)]


def random_filter(rng, depth=3):
    """A filter, and a function that says whether it keeps an item."""
    kind = rng.choice(["$not", "$or", "$and"] if depth and rng.random() < 0.8 else ["test"])
    if kind == "$not":
        inner, keeps = random_filter(rng, depth - 1)
        return {"$not": inner}, lambda each: not keeps(each)
    if kind != "test":
        filters, tests = zip(*(random_filter(rng, depth - 1) for _ in range(2)), strict=True)
        join = any if kind == "$or" else all
        return {kind: list(filters)}, lambda each: join(keeps(each) for keeps in tests)
    n, some, has = (
        rng.randrange(100),
        [f"p{n}" for n in rng.sample(range(900), 99)],
        rng.random() < 0.5,
    )
    return rng.choice(
        [
            ({"price": {"lt": n}}, lambda each: each.metadata["price"] < n),
            ({"brand": "acme"}, lambda each: each.metadata.get("brand") == "acme"),
            ({"brand": {"exists": has}}, lambda each: ("brand" in each.metadata) == has),
            ({"place": {"exists": has}}, lambda each: ("place" in each.metadata) == has),
            ({"sizes": {"exists": True}}, lambda each: bool(each.metadata.get("sizes"))),
            ({"labels": {"exists": has}}, lambda each: bool(each.labels) == has),
            ({"$ids": some}, lambda each: each.id in some),
            (
                {"sizes": {"gte": 8, "lt": 12}},
                lambda each: any(8 <= size < 12 for size in each.metadata.get("sizes", ())),
            ),
        ]
    )


@pytest.fixture(scope="module")
def shop(new_store):
    index = OLD.activate(new_store()())
    OLD.put(index, STOCK[:600])
    index.maintain(settle=True)
    OLD.put(index, STOCK[600:])
    return index


@pytest.mark.parametrize("seed", range(12))
def test_a_nested_filter_keeps_the_same_items_in_a_search_a_count_and_a_list(shop, seed):
    given, keeps = random_filter(random.Random(seed))
    kept, conditions = list(filter(keeps, STOCK)), parse_filter(given, 1000)
    assert shop.count(conditions) == len(kept)
    assert ids(shop.page(None, 20, conditions)) == sorted(ids(kept))[:20]
    hits = OLD.search(shop, PROBE, filter=given, k=15, rescore=False)
    assert (
        ids(hits)
        == [item_id for item_id, _ in OLD.by_distance(kept or STOCK, PROBE)][: 15 * bool(kept)]
    )


def test_facets_count_the_matches_that_the_filter_keeps(shop):
    asked = {"filter": {"price": {"gte": 10}}, "facets": ("brand", "sizes", "labels", "none")}
    matches = OLD.search(shop, PROBE, k=700, only_matches=True, filter=asked["filter"])
    page = OLD.search(shop, PROBE, k=3, **asked)
    written = {"acme": "acme", "globex": "globex", 7: "7", True: "true", None: "null"}
    metadata = [hit["metadata"] for hit in matches]
    assert 20 < len(matches) == page.match_count < 600
    assert page.facets == {
        "brand": Counter(written[own["brand"]] for own in metadata if "brand" in own),
        "sizes": Counter(str(size) for own in metadata for size in own.get("sizes", ())),
        "labels": {"sale": sum(bool(hit["labels"]) for hit in matches)},
        "none": {},
    }
    assert ids(page) == ids(matches[:3])


def test_the_facets_of_very_many_matches_are_estimated(shop, monkeypatch):
    exact = OLD.search(shop, PROBE, facets=("kind",))
    monkeypatch.setattr(ranking, "FACETED", exact.match_count // 2)
    estimate = OLD.search(shop, PROBE, facets=("kind",))
    assert estimate.match_count == pytest.approx(exact.match_count, rel=0.6)
    assert sum(estimate.facets["kind"].values()) == pytest.approx(estimate.match_count, abs=1)


@pytest.mark.parametrize("key", ["model", "kind", "brand", "sizes"])
def test_grouping_gives_the_best_hit_of_each_value_on_any_page(shop, key):
    expected, seen = [], set()
    for hit in OLD.search(shop, PROBE, k=700):
        value = hit["metadata"].get(key, [])
        values = set(map(repr, value if isinstance(value, list) else [value]))
        if not values & seen:
            expected.append(hit["id"])
            seen |= values
    [request] = Query("image").requests(OLD.space, *OLD.encode([PROBE])[:2])

    def page(offset):
        query = Query("image", 40, offset)
        return best_of_each(lambda r, q: shop.answer(OLD.name, [r], q)[0], request, query, key)

    assert ids(page(0) + page(40)) == expected[:80]


def test_new_metadata_can_keep_the_code_and_is_filtered_by_at_once(new_store):
    def reprice(items, _):
        for each in items:
            each.metadata = {"price": 1000}
        return items, None

    index = OLD.activate(new_store()())
    OLD.put(index, [*STOCK[:50], item("pictured", 3, tags=["sea"], thumbnail=b"\xff\xd8")])
    index.maintain(settle=True)
    before, dear = OLD.search(index, PROBE, k=51), {"price": 1000}
    assert not OLD.search(index, PROBE, filter=dear)
    index.update_many(["p7", "pictured"], reprice)
    assert set(ids(OLD.search(index, PROBE, filter=dear))) == {"p7", "pictured"}
    assert index.count(parse_filter({"model": "m7"}, 9)) == 0
    after = OLD.search(index, PROBE, k=51)
    assert {hit["id"]: hit["score"] for hit in after} == {h["id"]: h["score"] for h in before}
    assert (index.thumbnail("pictured"), index.words(["sea"])["sea"].items) == (b"\xff\xd8", 1)
    assert (index.size(), index.counts().labelled) == (51, 8)


def nested(depth):
    return {"$not": nested(depth - 1)} if depth > 1 else {"a": 1}


@pytest.mark.parametrize(
    ("given", "code"),
    [
        (nested(9), "filter_too_deep"),
        ({"$or": [{"a": n} for n in range(33)]}, "filter_too_large"),
        ({"$or": [{"$or": []}] * 10**6}, "filter_too_large"),
        ({"$not": {"$ids": ["a"] * 1001}}, "filter_too_large"),
        ({"$or": {"a": 1}}, "invalid_filter"),
        ({"$or": [{}]}, "invalid_filter"),
        ({"$not": [{"a": 1}]}, "invalid_filter"),
        ({"$ids": [1]}, "invalid_filter"),
        ({"a": {"exists": "yes"}}, "invalid_filter"),
    ],
)
def test_a_malformed_or_oversized_filter_is_refused(given, code):
    assert parse_filter(nested(8), 1000)
    with pytest.raises(InvalidInput) as raised:
        parse_filter(given, 1000)
    assert raised.value.code == code
