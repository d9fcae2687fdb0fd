"""Costly searches take turns, end when their clients leave, and do not hold up a stop."""

import json
import socket
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from tests.api.checks import refused
from tests.planted import make_items, settings_in, store_model
from tests.server import Server, wait_until

# The real service, in which the word "slow" takes as long to read as a network does.
SLOWED = """
import time
from ssmh.cli.main import main
from ssmh.service.searching.queries import QueryReader

read = QueryReader._read_words

def slowly(self, featurizer, given):
    if "slow" in repr(given):
        print("Reading", given, flush=True)
        time.sleep(0.3)
    return read(self, featurizer, given)

QueryReader._read_words = slowly
main()
"""
BATCH = "/v1/search/text/batch"


def batch(name):
    return {"queries": [{"tags": ["sea", f"slow {name}"]}] * 1000}


def sent(server, name):
    """Send a batch that would take five minutes."""
    body = json.dumps(batch(name))
    client = socket.create_connection(("127.0.0.1", server.port))
    head = f"POST {BATCH} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {len(body)}\r\n\r\n"
    client.sendall((head + body).encode())
    return client


@pytest.mark.slow
def test_long_batches_give_way_and_end_with_their_clients_or_the_service(tmp_path):
    settings = settings_in(tmp_path, max_queued_work=3)
    store_model(settings)
    with Server(settings, command=(sys.executable, "-c", SLOWED, "serve")) as server:
        server.index(make_items(12))

        def search():
            return server.http.post("/v1/search", json={"text": "sea"})

        with ExitStack() as clients:
            for name in "ab":
                clients.enter_context(sent(server, name))
            wait_until(lambda: "slow a" in server.log() and "slow b" in server.log())
            assert search().json()["hits"][0]["id"].startswith("beach")
            # A third batch takes the last place in the queue, unless one of our searches has it.
            while search().is_success:
                clients.enter_context(sent(server, "queued"))
            refused(search(), 429, "too_busy")
        wait_until(lambda: search().is_success)

        with ThreadPoolExecutor(1) as pool:
            waiting = pool.submit(server.http.post, BATCH, json=batch("last"))
            wait_until(lambda: "slow last" in server.log())
            assert server.stop() == 0
            refused(waiting.result(), 503, "shutting_down")
        assert "Traceback" not in server.log()
