"""The scheduler of a process's background jobs."""

import gc
import threading
import weakref
from contextlib import closing
from queue import SimpleQueue

from ssmh.service.collections import lending
from ssmh.service.collections.creating import create
from ssmh.service.supervision import background
from ssmh.service.supervision.background import Job, scheduled
from tests.planted import settings_in
from tests.server import wait_until


def test_a_job_that_is_listed_again_while_it_runs_does_not_run_twice_at_once(monkeypatch):
    monkeypatch.setattr(background, "TICK_SECONDS", 0.01)
    starts, may_end, all_listed = SimpleQueue(), threading.Event(), threading.Event()

    def step():
        starts.put("after the first" if may_end.is_set() else "early")
        may_end.wait(60)

    job = Job("slow", step, pause=0)
    # Threads take the jobs in order, so a second run would be taken before the last job.
    lists = iter([[job], [], [job], [job, Job("last", all_listed.set, pause=0)]])

    with scheduled(lambda: next(lists, [job])):
        assert all_listed.wait(60)
        may_end.set()
        assert [starts.get(timeout=60) for _ in range(2)] == ["early", "after the first"]


def test_a_closed_collection_leaves_memory_without_waiting_for_the_collector(tmp_path, monkeypatch):
    monkeypatch.setattr(lending, "ALWAYS_OPEN", 0)
    monkeypatch.setattr(lending, "IDLE_SECONDS", 0)
    with closing(lending.Collections(settings_in(tmp_path))) as collections:
        create(collections.registry, "shop", dimensions={"image": 4})
        opened = collections.borrow("shop")
        reader = weakref.ref(opened.catalog.reader(opened.catalog.model()))
        collections.give_back(opened)
        del opened
        gc.disable()
        try:
            with background.running_in_background(collections):
                wait_until(lambda: reader() is None)
        finally:
            gc.enable()
