"""Writers that die at each step or stall, requests that are refused, and a Milvus that is down."""

import os
import signal
import threading
import time
from collections import Counter
from contextlib import closing, suppress
from itertools import count

import pytest

from ssmh.errors import Conflict, InvalidInput, TooLarge, Unavailable
from ssmh.features.words.carried import carried_words
from ssmh.index import open_index
from ssmh.index.milvus import claims, connection, rows, switching
from ssmh.index.milvus.connection import Connection
from ssmh.items import Text
from ssmh.progress import silent
from tests.index.milvus.fixtures import MILVUSES, collections_of, drop_collections
from tests.index.milvus.lite import LiteServer
from tests.index.toy import NEW, OLD, content, ids, item, ranked
from tests.planted import settings_in
from tests.server import free_port, wait_until

PROBE = item("probe", 10**6)

on_both = pytest.mark.parametrize("settings", MILVUSES, indirect=True)


class Killed(BaseException):
    pass


@pytest.fixture
def settings(new_milvus_settings, request):
    settings = new_milvus_settings(getattr(request, "param", "lite_server"))
    yield settings
    drop_collections(settings)


@pytest.fixture
def index(settings):
    with closing(open_index(settings)) as index:
        yield OLD.activate(index)


@pytest.fixture
def short_lease(monkeypatch):
    monkeypatch.setattr(claims, "LEASE_SECONDS", 1)


def cut_short(work, step):
    """Die in place of the change to Milvus with this number. Returns whether it came to that."""
    steps, dead = count(), []

    def mortal(real, name):
        def call(self, *arguments):
            if name != "ask" or arguments[0].startswith(("drop", "create", "alter")):
                is_renewal = threading.current_thread() is not threading.main_thread()
                if dead or (not is_renewal and next(steps) == step):
                    dead.append(name)
                    raise Unavailable("killed", "Killed") if is_renewal else Killed
            return real(self, *arguments)

        return call

    with pytest.MonkeyPatch.context() as patch, suppress(Killed):
        for name in ("upsert", "delete", "ask"):
            patch.setattr(Connection, name, mortal(getattr(Connection, name), name))
        work()
    return bool(dead)


def held(index, model=OLD):
    """The stored items, once search and counts are seen to agree with them."""
    items = list(index.scan())
    assert index.counts().items == len(items)
    carriers = Counter(key for each in items for key in carried_words(each))
    assert {word.key: word.items for word in index.complete("", 99)} == carriers
    hits = model.search(index, PROBE, k=99, rescore=False)
    assert ranked(hits) == model.by_distance(items, PROBE)
    return {each.id: content(each) for each in items}


def as_held(*items):
    return {each.id: content(each) for each in items}


def models_in(settings):
    return [name for name in collections_of(settings) if "_model_" in name]


@pytest.mark.slow
@on_both
def test_an_edit_cut_short_is_whole_or_absent_and_holds_nobody_up_for_good(index, short_lease):
    before = [item("a", 1, tags=["x", "y"]), item("b", 2, tags=["x"])]
    after = [item("a", 3, tags=["x"]), item("b", 4, tags=["z"])]
    outcomes = []
    for step in count():
        OLD.put(index, before)
        assert held(index) == as_held(*before)
        was_cut = cut_short(
            lambda: index.update_many(["a", "b"], lambda *_: (after, OLD.encode(after))), step
        )
        outcomes.append([as_held(*before), as_held(*after)].index(held(index)))
        if not was_cut:
            break
    assert outcomes == [0, 0, 1, 1]


@pytest.mark.slow
def test_an_edit_that_stalls_past_its_lease_gives_up_and_a_slow_one_does_not(
    index, settings, short_lease, monkeypatch
):
    def slowly(stored, model):
        time.sleep(4.2)
        stored.labels = ("slow",)
        return OLD.encode([stored])

    def overtaken(stored, model):
        with closing(open_index(settings)) as other, monkeypatch.context() as patch:
            patch.setattr(claims, "TRUSTED_SECONDS", 60)
            OLD.put(other, [item("a", 2)])
        return OLD.encode([stored])

    OLD.put(index, [item("a", 1)])
    monkeypatch.setattr(claims, "TRUSTED_SECONDS", 4)
    assert index.update("a", slowly) and index.get("a").item.labels == ("slow",)
    monkeypatch.setattr(claims, "TRUSTED_SECONDS", 0.7)
    monkeypatch.setattr(claims, "_renew", lambda *_: None)
    with pytest.raises(Unavailable, match="gave up"):
        index.update("a", overtaken)
    assert held(index) == as_held(item("a", 2))


@on_both
def test_an_upsert_that_an_edit_overtakes_unseen_is_made_again(index, settings, monkeypatch):
    def late_upsert(self, name, new):
        """The upsert has looked for claims. It lands between the edit's read and its write."""
        monkeypatch.undo()

        def label(stored, model):
            self.upsert(name, new)
            stored.labels = ("cat",)
            return OLD.encode([stored])

        with closing(open_index(settings)) as other:
            assert other.update("a", label)

    OLD.put(index, [item("a", 1)])
    index._claims.finished()  # Which waits until the switch is seen to be over.
    monkeypatch.setattr(Connection, "upsert", late_upsert)
    OLD.put(index, [item("a", 2)])
    assert held(index) == as_held(item("a", 2))


def test_old_claims_are_removed(index, settings, monkeypatch):
    OLD.put(index, [item("a")])
    index.delete("a")
    index.maintain(settle=True)
    assert index._claims.handles(list(index._claims.finished())) == [rows.handle("a")]
    monkeypatch.setattr(claims, "KEPT_SECONDS", 0)
    index.maintain(settle=True)
    assert index._claims.finished() == set()


@pytest.mark.slow
@on_both
def test_a_switch_cut_short_at_any_step_loses_nothing_and_leaves_nothing(
    index, settings, short_lease
):
    OLD.put(index, [kept := item("kept", 1)])
    active, wanted = OLD, NEW
    for step in count():
        active.put(index, [item("doomed", 2)])
        was_cut = cut_short(lambda: wanted.activate(index), step)  # noqa: B023
        assert index.delete("doomed")
        with closing(open_index(settings)) as newcomer:
            for each in (newcomer, index):
                assert held(each, OLD if each.model() == "old" else NEW) == as_held(kept)
        assert held(wanted.activate(index), wanted) == as_held(kept)
        assert len(models_in(settings)) == 1
        active, wanted = wanted, active
        if not was_cut:
            break
    assert step > 4


@pytest.mark.standalone
@pytest.mark.parametrize("settings", ["standalone"], indirect=True)
def test_a_lost_alias_is_made_again(index, settings):
    OLD.put(index, [kept := item("kept")])
    with closing(Connection(settings)) as milvus, closing(open_index(settings)) as other:
        milvus.ask("drop_alias", alias := f"{settings.milvus_collection}_active")
        assert (other.model(), held(other)) == ("old", as_held(kept))
        assert milvus.ask("has_collection", alias)


def test_a_scan_outlives_a_switch_and_finds_an_item_that_moves(index, monkeypatch):
    monkeypatch.setattr("ssmh.index.milvus.store.BLOCK", 1)
    OLD.put(index, [item("b"), item("c"), item("d")])
    scan = index.scan()
    first = next(scan)
    OLD.put(index, [item("a")])
    index.delete("d")
    NEW.activate(index)
    assert ids([first, *scan]) == ["b", "c", "a"]


@on_both
def test_a_listing_goes_on_past_one_answer(index, monkeypatch):
    monkeypatch.setattr(Connection.iterate, "__defaults__", (7,))
    OLD.put(index, items := [item(f"{n * 7 % 30}", n) for n in range(30)])
    assert ids(NEW.activate(index).scan()) == ids(items)


def test_ties_keep_their_order_when_milvus_prefers_the_newest(index, monkeypatch):
    def newest_first(self, name, vector, where, field, level, limit, probes):
        found = real(self, name, vector, where, field, level, connection.MAX_ROWS, probes)
        found.sort(key=lambda hit: (-hit[0], -rows.vector_of(hit[2], OLD.space).seq))
        return found[:limit]

    real = Connection.search
    monkeypatch.setattr(Connection, "search", newest_first)
    OLD.put(index, items := [*(item(str(n), 1) for n in range(400)), item("near", 2)])
    hits = OLD.search(index, items[-1], k=5, rescore=False)
    assert ids(hits) == ["near", "0", "1", "2", "3"]
    assert ids(OLD.search(index, items[0], k=3, exclude="near")) == ["0", "1", "2"]


def test_what_milvus_cannot_take_is_refused_by_name(index, monkeypatch):
    huge = item("huge")
    huge.inputs["text"] = Text("x" * (1 << 20))
    with pytest.raises(TooLarge, match="'huge' takes"):
        OLD.put(index, [item("small"), huge])
    with pytest.raises(InvalidInput, match="16,000"):
        OLD.search(index, PROBE, offset=16_000)
    monkeypatch.setattr("ssmh.index.milvus.searching.MAX_DOUBTFUL", 1)
    OLD.put(index, [item(name, metadata={"v": [1, 9]}) for name in "ab"])
    with pytest.raises(InvalidInput, match="both sides"):
        OLD.search(index, PROBE, filter={"v": {"gt": 2, "lt": 4}})
    assert ids(index.scan()) == ["a", "b"]


def test_a_model_too_wide_for_milvus_is_refused_and_the_old_one_stays(index, settings):
    OLD.put(index, [kept := item("kept")])
    with pytest.raises(Conflict, match=r"32,802 values, but Milvus's limit is 32,768"):
        index.switch(OLD.space._replace(model="wide", width=32_768), OLD.encode, silent)
    assert held(index) == as_held(kept)
    assert len(models_in(settings)) == 1


def test_an_item_past_the_limit_that_is_stored_can_still_be_edited_and_encoded(index, monkeypatch):
    OLD.put(index, [item("a")])
    monkeypatch.setattr(rows, "MAX_ROW_BYTES", 10)
    assert index.update("a", lambda stored, model: OLD.encode([stored]))
    assert ids(NEW.activate(index).scan()) == ["a"]


@on_both
def test_an_index_type_that_is_refused_is_not_taken_for_an_outage(settings):
    with closing(Connection(settings)) as milvus:
        name = f"{settings.milvus_collection}_trial"
        milvus.create(name, connection.Schema({"key": "VARCHAR"}, bits=8))
        with pytest.raises(Conflict, match=r"runs, but refused a request .*index type"):
            milvus._create_index(name, "code", "UNHEARD_OF", metric_type="HAMMING")


def test_a_collection_of_a_later_release_is_refused(settings, monkeypatch):
    with closing(open_index(settings)) as later, monkeypatch.context() as patch:
        patch.setattr(switching, "FORMAT_VERSION", 99)
        OLD.activate(later)
    with closing(open_index(settings)) as index, pytest.raises(Conflict, match="version 99"):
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
        with monkeypatch.context() as patch:  # No call may wait for its deadline.
            for name in ("QUICK_SECONDS", "READ_SECONDS", "CALL_SECONDS"):
                patch.setattr(connection, name, 300)
            began = time.monotonic()
            for call in (index.model, index.counts, lambda: index.delete("a"), lambda: held(index)):
                with pytest.raises(Unavailable, match=server.uri):
                    call()
            assert time.monotonic() - began < 300
        server.start()
        wait_until(answers)
        assert held(index) == as_held(item("a"))

        server.process.send_signal(signal.SIGSTOP)
        os.waitpid(server.process.pid, os.WUNTRACED)  # Its threads stop one by one.
        with monkeypatch.context() as patch:
            patch.setattr(connection, "QUICK_SECONDS", 0.2)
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
