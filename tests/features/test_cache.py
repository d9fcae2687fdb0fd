from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest

from ssmh.features.cache import FeatureCache
from ssmh.items import Vector


def entries(numbers):
    return {
        b"%d" % n: Vector(np.full(512, n, np.float32), "x/1", b"thumbnail %d" % n) for n in numbers
    }


def known(cache, numbers):
    """The numbers that the cache holds, each checked against what was put."""
    expected = entries(numbers)
    found = cache.get(list(expected))
    for key, vector in found.items():
        np.testing.assert_array_equal(vector.values, expected[key].values)
        assert (vector.origin, vector.thumbnail) == ("x/1", expected[key].thumbnail)
    return sorted(map(int, found))


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: b"not a database" * 100,
        lambda content: content[: len(content) // 2],
        lambda content: content.replace(b"entries", b"entr\xffes"),
        lambda content: content.replace(b"thumbnail 3", b"thumbnail 4"),
    ],
)
def test_damage_is_a_miss_and_heals(tmp_path, damage):
    cache = FeatureCache(tmp_path, "x/1")
    cache.put(entries(range(20)))
    [file] = tmp_path.iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert 3 not in known(cache, range(20))
    cache.put(entries(range(20)))
    assert known(cache, range(20)) == list(range(20))


def test_a_folder_that_cannot_be_made_is_a_miss(tmp_path):
    (tmp_path / "file").touch()
    cache = FeatureCache(tmp_path / "file" / "cache", "x/1")
    cache.put(entries([1]))
    assert known(cache, [1]) == []


def test_the_oldest_entries_make_room(tmp_path):
    cache = FeatureCache(tmp_path, "x/1", max_bytes=200_000)
    for start in range(0, 500, 5):
        cache.put(entries(range(start, start + 5)))
    kept = known(cache, range(500))
    assert len(kept) > 30 and kept == list(range(500 - len(kept), 500))
    assert sum(file.stat().st_size for file in tmp_path.iterdir()) < 250_000


def test_processes_share_one_cache(tmp_path):
    cache = FeatureCache(tmp_path, "x/1")
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        list(pool.map(cache.put, [entries(range(start, start + 10)) for start in range(0, 200, 5)]))
    assert known(cache, range(205)) == list(range(205))
