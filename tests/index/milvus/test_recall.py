"""Searches find the best hits among clusters, also for a query that lies far from all of them."""

from contextlib import closing

import numpy as np
import pytest

from ssmh.index import Encoded, Query, Space, open_index, parse_filter
from ssmh.index.milvus.connection import Connection
from ssmh.index.records import Embeddings, pack_embeddings
from ssmh.progress import silent
from tests.index.milvus.fixtures import drop_collections
from tests.index.toy import ids, item
from tests.server import wait_until

WIDTH, BITS = 48, 16
SPACE = Space("clusters", BITS, WIDTH, ("image", "text"))
SERVERS = [
    ("lite_server", "FLAT", 2000),
    pytest.param(("standalone", "FLAT", 20_000), marks=pytest.mark.standalone),
    pytest.param(("standalone", "IVF_SQ8", 20_000), marks=pytest.mark.standalone),
]


def codes_of(embeddings):
    """So few bits say little of an embedding, so a search by them would miss most hits."""
    return np.packbits(embeddings[:, :BITS] > 0, axis=1)


@pytest.fixture(scope="module", params=SERVERS, ids=lambda each: "-".join(each[:2]))
def stock(request, new_milvus_settings):
    """An index, its embeddings, and queries: four near some items, and four near none."""
    server, kind, count = request.param
    rng = np.random.default_rng(0)
    centres = rng.normal(size=(40, WIDTH))
    drawn = centres[rng.integers(40, size=count + 4)] + 0.5 * rng.normal(size=(count + 4, WIDTH))
    drawn = np.float32([*drawn, *rng.normal(size=(4, WIDTH))])
    embeddings, queries = np.split(drawn / np.linalg.norm(drawn, axis=1, keepdims=True), [count])
    settings = new_milvus_settings(server, milvus_index=kind, ivf_threshold=1000)
    with closing(open_index(settings)) as index:
        index.switch(SPACE, None, silent)
        items = [item(str(n), metadata={"lot": n % 100}) for n in range(count)]
        index.upsert(
            SPACE.model, items, Encoded(codes_of(embeddings), embeddings, np.ones(count, bool))
        )
        if kind != "FLAT":
            build_index(settings)
        yield index, embeddings, queries
    drop_collections(settings)


def build_index(settings):
    name = f"{settings.milvus_collection}_model_1"
    with closing(Connection(settings)) as milvus, milvus._calling() as client:
        client.flush(name)
        wait_until(lambda: not client.describe_index(name, "point")["pending_index_rows"], 120)
        client.release_collection(name)
        client.load_collection(name)


def search(stock, lots, **options):
    index, _, queries = stock
    conditions = parse_filter({"lot": {"lt": lots}} if lots < 100 else None, 1)
    query = Query("image", filter=conditions, **options)
    return index.search(SPACE.model, codes_of(queries), queries, query)


def best(costs, lots, k):
    order = np.argsort(costs, kind="stable")
    return list(map(str, order[order % 100 < lots][:k]))


@pytest.mark.parametrize("lots", [100, 60, 1])
@pytest.mark.parametrize("k", [10, 100])
def test_a_search_finds_the_largest_dot_products(stock, lots, k):
    _, embeddings, queries = stock
    stored = Embeddings.unpack(pack_embeddings(embeddings, SPACE.parts), SPACE.parts).floats()
    recalls = [
        np.isin(best(-stored @ query, lots, k), ids(hits)).mean()
        for query, hits in zip(queries, search(stock, lots, k=k), strict=True)
    ]
    assert min(np.mean(recalls[:4]), np.mean(recalls[4:])) >= 0.95


@pytest.mark.parametrize("lots", [100, 1])
def test_the_nearest_codes_are_found_exactly(stock, lots):
    _, embeddings, queries = stock
    for code, hits in zip(codes_of(queries), search(stock, lots, rescore=False), strict=True):
        assert ids(hits) == best(np.bitwise_count(codes_of(embeddings) ^ code).sum(1), lots, 10)
