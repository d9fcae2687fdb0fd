"""When the local index rewrites its files, and how much of them."""

import sqlite3
from contextlib import closing

import numpy as np
import pytest

from ssmh.errors import Conflict
from ssmh.index import Encoded, LocalIndex, Query, Rewritten, Space
from ssmh.index.local import ivf
from ssmh.index.local.segment import read_manifests
from ssmh.items import Item, Tags
from ssmh.progress import silent

SPACE = Space("m", 128, 16, ("text",))
FILES = ["ivf.faiss", "axes", "variances", "seqs", "codes", "modalities"]
FILES += ["terms", "carriers", "pivots", "facets"]


def clustered(count, seed):
    """Codes of points in a few dimensions, as learned codes are."""
    planes = np.random.default_rng(0).normal(size=(5, 128))
    return np.packbits(np.random.default_rng(seed).normal(size=(count, 5)) @ planes > 0, axis=1)


def embedded(codes):
    return np.float32(codes) / 128 - 1


def add(index, codes, start=0):
    items = [Item(str(start + row), {"text": Tags({"a": 1.0})}) for row in range(len(codes))]
    index.upsert("m", items, Encoded(codes, embedded(codes), np.ones(len(codes), bool)))


def distances(index, codes, **options):
    query = Query("text", rescore=False, **options)
    pages = index.search("m", codes, embedded(codes), query)
    return np.array([[hit["distance"] for hit in page] for page in pages])


def sizes_in(folder):
    with closing(sqlite3.connect(folder / "items.sqlite")) as db:
        return [manifest.size for manifest in read_manifests(db)]


@pytest.fixture
def index(tmp_path):
    with closing(LocalIndex(tmp_path)) as opened:
        opened.switch(SPACE, None, silent)
        yield opened


def test_a_growing_collection_keeps_few_segments_and_rewrites_little(index, tmp_path):
    codes, written = clustered(24_000, 1), 0
    for start in range(0, len(codes), 1000):
        add(index, codes[start : start + 1000], start)
        index.maintain(settle=True)
        sizes = sizes_in(tmp_path)
        assert sum(sizes) == start + 1000
        assert len(sizes) <= 4
        written += sizes[-1]
    assert written < 4 * len(codes)  # Rewriting all each time would make it 12.5.
    queries = clustered(20, 2)
    truth = np.sort(np.bitwise_count(queries[:, None] ^ codes).sum(axis=2), axis=1)[:, :10]
    assert (distances(index, queries) == truth).all()
    # The default search goes through each segment's inverted file. Many items tie, so go by score.
    products = embedded(queries) @ embedded(codes).T
    pages = index.search("m", queries, embedded(queries), Query("text"))
    found = np.take_along_axis(products, np.array([[int(h["id"]) for h in p] for p in pages]), 1)
    assert np.mean(found >= np.sort(products)[:, -10, None] - 0.05) >= 0.95


def test_a_segment_with_many_dead_rows_is_rewritten(index, tmp_path):
    add(index, clustered(2000, 1))
    index.maintain(settle=True)
    for expected, gone in ([2000], range(400)), ([1400], range(400, 600)):
        index.rewrite([], lambda *_, gone=gone: Rewritten([], None, [], list(map(str, gone))))
        index.maintain(settle=True)
        assert sizes_in(tmp_path) == expected


def test_what_changes_while_a_segment_is_written_is_not_lost(index, tmp_path, monkeypatch):
    def write_after_changes(*arguments):
        index.delete("0")
        add(index, ~codes[1:2], 1)
        real(*arguments)

    codes, real = clustered(3000, 1), ivf.write
    add(index, codes)
    monkeypatch.setattr(ivf, "write", write_after_changes)
    index.maintain(settle=True)
    with closing(LocalIndex(tmp_path)) as other:
        for each in (index, other):
            [hits] = each.search("m", codes[:1], embedded(codes[:1]), Query("text", 4000))
            assert sorted(int(hit["id"]) for hit in hits) == list(range(1, 3000))
            assert distances(each, ~codes[1:2], k=1).tolist() == [[0]]


def test_a_damaged_later_segment_is_rebuilt_alone(index, tmp_path):
    codes = clustered(5000, 1)
    for start, stop in (0, 4000), (4000, 5000):
        add(index, codes[start:stop], start)
        index.maintain(settle=True)
    later, first = sorted(tmp_path.glob("index/*/seqs"), key=lambda path: path.stat().st_size)
    later.unlink()
    with closing(LocalIndex(tmp_path)) as reopened:
        assert distances(reopened, codes[-50:], k=1).tolist() == [[0]] * 50
        reopened.maintain(settle=True)
    assert (sizes_in(tmp_path), first.exists(), later.parent.exists()) == (
        [4000, 1000],
        True,
        False,
    )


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
def test_any_damaged_file_is_noticed_and_rebuilt(index, tmp_path, caplog, name):
    codes = clustered(2100, 1)  # Enough for a pivot among the facets.
    add(index, codes)
    index.maintain(settle=True)
    [path] = tmp_path.glob(f"index/*/{name}")
    assert sorted(each.name for each in path.parent.iterdir()) == sorted(FILES)
    path.write_bytes(path.read_bytes()[:-1] + b"?")
    with closing(LocalIndex(tmp_path)) as reopened:
        assert distances(reopened, codes[:50], k=1).tolist() == [[0]] * 50
        reopened.maintain(settle=True)
    assert "rebuilding" in caplog.text
    assert not path.exists()
    assert sizes_in(tmp_path) == [2100]


def test_a_newer_item_store_is_refused(tmp_path):
    with closing(sqlite3.connect(tmp_path / "items.sqlite")) as db:
        db.execute("PRAGMA user_version = 99")
    with pytest.raises(Conflict, match=r"format version 99, .* Upgrade"):
        LocalIndex(tmp_path)
