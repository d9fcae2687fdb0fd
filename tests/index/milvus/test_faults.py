"""Writers that die at each step, requests that arrive late, and a Milvus that is down."""

import os
import signal
import time
from collections import Counter
from contextlib import closing, suppress
from dataclasses import replace
from itertools import count

import pytest

from ssmh.errors import Conflict, InvalidInput, TooLarge, Unavailable
from ssmh.features.words.carried import carried_words
from ssmh.index import open_index
from ssmh.index.milvus import connection, ledger, writer
from ssmh.index.milvus.connection import Connection
from ssmh.items import Text
from tests.index.milvus.lite import LiteServer
from tests.index.toy import NEW, OLD, content, ids, item, ranked
from tests.planted import settings_in
from tests.server import free_port, wait_until

PROBE = item("probe", 10**6)


class Killed(BaseException):
    pass


@pytest.fixture
def settings(new_milvus_settings):
    return new_milvus_settings()


@pytest.fixture
def index(settings):
    with closing(open_index(settings)) as index:
        yield OLD.activate(index)


def cut_short(work, step):
    """Die in place of the change to Milvus numbered `step`. Returns that change, if it came."""
    steps, lost = count(), []

    def mortal(real):
        def call(*arguments):
            if next(steps) == step:
                lost.append(lambda: real(*arguments))
                raise Killed
            real(*arguments)

        return call

    with pytest.MonkeyPatch.context() as patch, suppress(Killed):
        for name in ("insert", "delete", "drop"):
            patch.setattr(Connection, name, mortal(getattr(Connection, name)))
        work()
    return lost[0] if lost else None


def held(index, model=OLD):
    """The stored items, once search and census are seen to agree with them."""
    items = list(index.scan())
    assert index.census().items == len(items)
    carriers = Counter(key for each in items for key in carried_words(each))
    assert {word.key: word.items for word in index.complete("", 99)} == carriers
    hits = model.search(index, PROBE, k=99, rescore=False)
    assert ranked(hits) == model.by_distance(items, PROBE)
    return {each.id: content(each) for each in items}


def as_held(*items):
    return {each.id: content(each) for each in items}


def collections(settings):
    from pymilvus import MilvusClient

    with closing(MilvusClient(settings.milvus_uri)) as client:
        names = [n for n in client.list_collections() if f"{settings.milvus_collection}_items" in n]
        return [client.query(name, "seq > 0", ["count(*)"])[0]["count(*)"] for name in names]


def test_a_batch_cut_short_is_whole_or_absent_even_if_its_request_arrives_late(
    index, settings, monkeypatch
):
    monkeypatch.setattr(writer, "INSERT_ROWS", 1)
    outcomes = set()
    for step in count():
        OLD.put(index, before := [item("a", 1, tags=["x", "y"]), item("b", 2, tags=["x"])])
        after = [item("a", 3, tags=["x"]), item("b", 4, tags=["z"])]
        late = cut_short(lambda: OLD.put(index, after), step)  # noqa: B023
        if not late:
            break
        survivors = held(index)
        assert survivors in (as_held(*before), as_held(*after))
        outcomes.add(survivors == as_held(*after))
        assert index.delete("a")
        late()
        assert held(index) == {"b": survivors["b"]}
    assert outcomes == {False, True}
    monkeypatch.setattr(writer, "VOID_SECONDS", 0)
    index.maintain()
    assert held(index) == as_held(*after)
    assert collections(settings) == [2]


def test_a_switch_cut_short_at_any_step_loses_nothing_and_leaves_nothing(index, settings):
    OLD.put(index, [kept := item("kept", 1)])
    active, wanted = OLD, NEW
    for step in count():
        active.put(index, [item("doomed", 2)])
        was_cut = cut_short(lambda: wanted.activate(index), step)  # noqa: B023
        assert index.delete("doomed")
        assert held(index, OLD if index.model() == "old" else NEW) == as_held(kept)
        assert held(wanted.activate(index), wanted) == as_held(kept)
        assert collections(settings) == [1]
        active, wanted = wanted, active
        if not was_cut:
            break
    assert step > 4


def test_a_scan_outlives_a_switch_and_its_leftovers_are_then_removed(index, settings, monkeypatch):
    monkeypatch.setattr("ssmh.index.milvus.snapshot.REQUEST_BYTES", 1)  # A row to a request.
    OLD.put(index, [item("a"), item("b"), item("c")])
    for change, left in [(lambda: index.delete("c"), "abc"), (lambda: NEW.activate(index), "ab")]:
        scan = index.scan()
        first = next(scan)
        change()
        assert ids([first, *scan]) == list(left)
        index.maintain()
        assert collections(settings) == [2]


def test_ties_keep_their_order_when_milvus_prefers_the_newest(index, monkeypatch):
    def newest_first(self, name, code, where, fields, limit, *, exact):
        found = real(self, name, code, where, fields, connection.MAX_ROWS, exact=exact)
        return sorted(found, key=lambda pair: (pair[0], -pair[1]["seq"]))[:limit]

    real = Connection.search
    monkeypatch.setattr(Connection, "search", newest_first)
    OLD.put(index, items := [*(item(str(n), 1) for n in range(400)), item("near", 2)])
    hits = OLD.search(index, items[-1], k=5, rescore=False)
    assert ids(hits) == ["near", "0", "1", "2", "3"]


def test_what_milvus_cannot_take_is_refused_by_name(index, monkeypatch):
    huge = item("huge")
    huge.inputs["text"] = Text("x" * (8 << 20))
    with pytest.raises(TooLarge, match="'huge' takes"):
        OLD.put(index, [item("small"), huge])
    with pytest.raises(InvalidInput, match="16,000"):
        OLD.search(index, PROBE, offset=16_000)
    monkeypatch.setattr("ssmh.index.milvus.searching.MAX_DOUBTFUL", 1)
    OLD.put(index, [item(name, metadata={"v": [1, 9]}) for name in "ab"])
    with pytest.raises(InvalidInput, match="both sides"):
        OLD.search(index, PROBE, filter={"v": {"gt": 2, "lt": 4}})
    assert ids(index.scan()) == ["a", "b"]


def test_a_collection_of_a_later_release_is_refused(index):
    index._ledger.write(replace(index._ledger.read(), format_version=99))
    with pytest.raises(Conflict, match="format version 99"):
        index.model()


def test_calls_fail_while_milvus_is_down_or_hangs_and_then_recover(tmp_path, monkeypatch):
    def answers():
        with suppress(Unavailable):
            return index.model()

    with (
        LiteServer(tmp_path) as server,
        closing(open_index(settings_in(tmp_path, milvus_uri=server.uri))) as index,
    ):
        OLD.put(OLD.activate(index), [item("a"), item("b")])
        index.delete("b")
        server.kill()
        began = time.monotonic()
        for call in (index.model, index.census, lambda: index.delete("a"), lambda: held(index)):
            with pytest.raises(Unavailable, match=server.uri):
                call()
        assert time.monotonic() - began < ledger.READ_SECONDS  # No call waited for a deadline.
        server.start()
        wait_until(answers)
        assert held(index) == as_held(item("a"))

        server.process.send_signal(signal.SIGSTOP)
        os.waitpid(server.process.pid, os.WUNTRACED)  # Its threads stop one by one.
        with monkeypatch.context() as patch:
            patch.setattr(ledger, "READ_SECONDS", 0.2)
            with pytest.raises(Unavailable, match="no answer in time"):
                index.model()
        server.process.send_signal(signal.SIGCONT)
        wait_until(answers)
        assert held(index) == as_held(item("a"))


@pytest.mark.parametrize(
    ("uri", "refusal"),
    [
        ("http://root:hunter2@127.0.0.1:{port}/photos", Unavailable),
        ("root:hunter2@127.0.0.1:{port}", InvalidInput),
        ("http://root:hunter2@127.0.0.1:port", InvalidInput),
    ],
)
def test_a_password_in_the_uri_is_never_shown(tmp_path, capfd, uri, refusal):
    pytest.importorskip("pymilvus")
    settings = settings_in(tmp_path, milvus_uri=uri.format(port=free_port()))
    with pytest.raises(refusal, match="SSMH_MILVUS_URI") as raised:
        open_index(settings).model()
    assert "hunter2" not in str(raised.value)
    assert capfd.readouterr() == ("", "")
