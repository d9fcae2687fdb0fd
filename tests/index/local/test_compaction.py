"""When the local index rewrites its files, and which kind it picks."""

import sqlite3
from contextlib import closing

import numpy as np
import pytest

from ssmh.errors import Conflict
from ssmh.index import Encoded, LocalIndex, Query, Space
from ssmh.index.local.searcher import read_manifests
from ssmh.items import Item, Tags
from ssmh.progress import silent

SPACE = Space("m", 128, 2, ("text",))
FILES = "flat.faiss ivf.faiss cells seqs embeddings terms carriers means pivots facets".split()  # noqa: SIM905


def clustered(count, seed, world=0):
    """Codes of points in a few dimensions, as learned codes are."""
    planes = np.random.default_rng(world).normal(size=(5, 128))
    return np.packbits(np.random.default_rng(seed).normal(size=(count, 5)) @ planes > 0, axis=1)


def add(index, codes, start=0):
    items = [Item(str(start + row), {"text": Tags({"a": 1.0})}) for row in range(len(codes))]
    index.upsert(
        "m", items, Encoded(codes, np.ones((len(codes), 2), "f4"), np.ones(len(codes), bool))
    )


def distances(index, codes, **options):
    query = Query("text", rescore=False, **options)
    pages = index.search("m", codes, np.ones((len(codes), 2), "f4"), query)
    return np.array([[hit["distance"] for hit in page] for page in pages])


def manifest_in(folder):
    with closing(sqlite3.connect(folder / "items.sqlite")) as db:
        return read_manifests(db)["text"]


def fit_in(folder):
    return manifest_in(folder).fit


@pytest.fixture
def index(tmp_path):
    with closing(LocalIndex(tmp_path, ivf_threshold=10_000)) as opened:
        opened.switch(SPACE, None, silent)
        yield opened


@pytest.fixture
def small(tmp_path):
    """It gets an inverted file sooner, for tests that do not search through one."""
    with closing(LocalIndex(tmp_path, ivf_threshold=2000)) as opened:
        opened.switch(SPACE, None, silent)
        yield opened


def test_it_is_flat_while_small_then_ivf_with_high_recall(index, tmp_path):
    codes = clustered(16_000, 1)
    add(index, codes[:9000])
    index.maintain(settle=True)
    assert fit_in(tmp_path) is None
    add(index, codes[9000:], 9000)
    index.maintain(settle=True)
    assert fit_in(tmp_path).is_worthwhile
    queries = clustered(100, 2)
    truth = np.sort(np.bitwise_count(queries[:, None] ^ codes).sum(axis=2), axis=1)[:, :10]
    assert np.mean(distances(index, queries) <= truth[:, -1:]) >= 0.99
    assert (distances(index, queries, exact=True) == truth).all()


def test_a_dot_product_finds_the_surest_items_of_crowded_cells(index, tmp_path):
    rng = np.random.default_rng(0)
    kinds = np.r_[rng.integers(4, size=8000), rng.integers(4, 400, size=8000)]
    # Four cells score alike, and each outnumbers a shortlist.
    embeddings = np.float32(np.c_[kinds < 4, 0.5 * (kinds >= 4)] * rng.random((16_000, 1)))
    codes = rng.integers(256, size=(400, 16), dtype=np.uint8)[kinds]
    items = [Item(str(row), {"text": Tags({"a": 1.0})}) for row in range(16_000)]
    index.upsert("m", items, Encoded(codes, embeddings, np.ones(16_000, bool)))
    index.maintain(settle=True)
    assert fit_in(tmp_path).is_worthwhile
    [found], [best] = (
        index.search("m", codes[-1:], np.float32([[1, 0]]), Query("text", 100, exact=exact))
        for exact in (False, True)
    )
    assert [hit["score"] for hit in found] == [hit["score"] for hit in best]


def test_it_keeps_its_cells_until_the_collection_has_doubled(small, tmp_path):
    sizes = []
    for start, count in ((0, 2000), (2000, 1000), (3000, 1100)):
        add(small, clustered(count, start), start)
        small.maintain(settle=True)
        sizes.append((manifest_in(tmp_path).size, fit_in(tmp_path).trained_size))
    assert sizes == [(2000, 2000), (3000, 2000), (4100, 4100)]


def test_it_retrains_when_new_codes_drift_from_the_cells(small, tmp_path):
    add(small, clustered(5000, 1))
    small.maintain(settle=True)
    elsewhere = clustered(4500, 2, world=1) & np.uint8(0x11)
    add(small, elsewhere, 5000)
    small.maintain(settle=True)
    assert fit_in(tmp_path).trained_size == 9500


def test_codes_that_do_not_cluster_are_scanned(index, tmp_path):
    codes = np.random.default_rng(0).integers(0, 256, (10_000, 16), np.uint8)
    add(index, codes)
    index.maintain(settle=True)
    assert not fit_in(tmp_path).is_worthwhile
    assert (distances(index, ~codes[:20]) == distances(index, ~codes[:20], exact=True)).all()


def test_a_process_that_slept_through_many_rewrites_catches_up(index, tmp_path):
    codes = clustered(1000, 1)
    add(index, codes)
    with closing(LocalIndex(tmp_path)) as sleeper:
        assert distances(sleeper, codes[:1], k=2000).size == 1000
        index.delete("0")
        for _ in range(3):
            add(index, codes[1:], 1)
            add(index, codes[1:2], 1)
            index.maintain(settle=True)
        assert distances(sleeper, codes[:1], k=2000).size == 999
    assert len(list((tmp_path / "index").iterdir())) == 1


@pytest.mark.parametrize("name", FILES)
def test_any_damaged_file_is_noticed_and_rebuilt(small, tmp_path, caplog, name):
    codes = clustered(2100, 1)  # Enough for a pivot among the facets.
    add(small, codes)
    small.maintain(settle=True)
    [path] = tmp_path.glob(f"index/*/{name}")
    assert sorted(each.name for each in path.parent.iterdir()) == sorted(FILES)
    path.write_bytes(path.read_bytes()[::-1])
    with closing(LocalIndex(tmp_path, ivf_threshold=2000)) as reopened:
        assert distances(reopened, codes[:50], k=1).tolist() == [[0]] * 50
        reopened.maintain(settle=True)
    assert "rebuilding" in caplog.text
    assert not path.exists()
    assert fit_in(tmp_path)


def test_a_newer_item_store_is_refused(tmp_path):
    with closing(sqlite3.connect(tmp_path / "items.sqlite")) as db:
        db.execute("PRAGMA user_version = 99")
    with pytest.raises(Conflict, match=r"format version 99, .* Upgrade"):
        LocalIndex(tmp_path)
