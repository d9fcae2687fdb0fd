"""What the local index does only for many items: sorted facets, sampling by seeks, long waits."""

import operator
import random
from contextlib import closing

import numpy as np
import pytest

from ssmh.index import LocalIndex
from ssmh.index.local import facets, matches
from ssmh.waiting import Wait, WouldBlock, waiting_at_most
from tests.index.toy import NEW, OLD, ids, item

PROBE = item("probe", 10**6)
TESTS = {"gt": operator.gt, "gte": operator.ge, "lt": operator.lt, "lte": operator.le}
NUMBERS = [-1e300, -(2**62) - 1, -1.5, 0, 1, 1.0, 2, 3, 5, 8, 2**53 + 1, 2**53, 1e300]
TEXTS = ["", "\x00", "1", "a", "a\x00", "ab", "b", "true", "é", "\uffff", "🙂"]


@pytest.fixture
def index(tmp_path):
    with closing(LocalIndex(tmp_path)) as opened:
        yield OLD.activate(opened)


def meets(value, condition):
    def kind(each):
        return float if type(each) is int else type(each)

    if isinstance(condition, list):
        return any(kind(value) is kind(each) and value == each for each in condition)
    return all(kind(value) is kind(b) and TESTS[test](value, b) for test, b in condition.items())


@pytest.mark.parametrize("step", [7, 60])
def test_filters_over_sorted_facets_agree_with_python(index, monkeypatch, step):
    monkeypatch.setattr(facets, "STEP", step)
    chance, pool, held = random.Random(step), [*NUMBERS, *TEXTS, True, False, None], {}

    def write(names):
        new = {str(n): {key: chance.sample(pool, n % 3) for key in "uvw"} for n in names}
        OLD.put(index, [item(name, metadata=metadata) for name, metadata in new.items()])
        held.update(new)

    write(range(1100))
    index.maintain(settle=True)
    write(range(1050, 1150))  # Some of the segment's rows die, and others are in the tail.
    for _ in range(25):
        key, values = chance.choice("uvw"), chance.choice([NUMBERS, TEXTS])
        tests = chance.sample([*TESTS], chance.randint(1, 3))
        for condition in (chance.sample(pool, 3), {test: chance.choice(values) for test in tests}):
            expected = {n for n, own in held.items() if any(meets(v, condition) for v in own[key])}
            hits = OLD.search(index, PROBE, k=2000, filter={key: condition}, rescore=False)
            assert set(ids(hits)) == expected, condition


def test_a_broad_filter_reads_only_its_ends_from_sqlite(index, monkeypatch):
    def counting(*arguments, **options):
        read.extend(found := real(*arguments, **options))
        return found

    monkeypatch.setattr(facets, "STEP", 50)
    OLD.put(index, [item(str(n), metadata={"n": n, "odd": n % 2 == 1}) for n in range(1200)])
    index.maintain(settle=True)
    real, read = matches.read_numbers, []
    monkeypatch.setattr(matches, "read_numbers", counting)
    hits = OLD.search(index, PROBE, k=999, filter={"n": {"gte": 310, "lt": 910}, "odd": True})
    assert sorted(map(int, ids(hits))) == list(range(311, 910, 2))
    assert len(read) < 100


def test_a_small_sample_is_full_and_spread_out_although_most_numbers_are_unused(index):
    OLD.put(index, [item("first", metadata={"n": 0})])
    for _ in range(2):
        OLD.put(index, [item(str(n), metadata={"n": n}) for n in range(2000)])
    sample = index.sample(40, labelled=False)
    assert len(set(ids(sample))) == 40
    assert np.histogram([each.item.metadata["n"] for each in sample], 4, (0, 2000))[0].min() >= 7
    assert ids(index.sample(40, labelled=False)) == ids(sample)


def test_a_search_that_cannot_wait_neither_loads_an_index_nor_catches_up_far(index, tmp_path):
    def at_once(model):
        with waiting_at_most(Wait.NOTHING):
            return len(model.search(index, PROBE, k=999))

    with closing(LocalIndex(tmp_path)) as other:
        OLD.search(index, PROBE)
        OLD.put(other, [item("one")])
        assert at_once(OLD) == 1
        for model, change in [
            (OLD, lambda: OLD.put(other, [item(str(n)) for n in range(200)])),
            (NEW, lambda: NEW.activate(other)),
        ]:
            change()
            with pytest.raises(WouldBlock):
                at_once(model)
            with waiting_at_most(Wait.STORE):
                model.search(index, PROBE)
            assert at_once(model) == 201
