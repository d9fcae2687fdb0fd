"""Downloading weights, from a hub on loopback that breaks off as it is told to."""

import hashlib
import threading
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest

from ssmh.errors import Unavailable
from ssmh.features.networks import hub
from ssmh.progress import hearing_downloads

MIB = 1 << 20
WEIGHTS = np.random.default_rng(0).bytes(4 * MIB)
COMMIT = "a" * 40


class Handler(BaseHTTPRequestHandler):
    def do_HEAD(self):
        self.begin(200, len(WEIGHTS))

    def do_GET(self):
        server = self.server
        start = int(self.headers["Range"][6:-1]) if server.knows_ranges else 0
        server.starts.append(start)
        self.begin(206 if server.knows_ranges else 200, len(WEIGHTS) - start)
        self.wfile.write(server.content[start:][: next(server.cuts, None)])

    def begin(self, status, length):
        self.send_response(status)
        self.send_header("Content-Length", str(length))
        self.send_header("ETag", f'"{hashlib.sha256(WEIGHTS).hexdigest()}"')
        self.send_header("X-Repo-Commit", COMMIT)
        self.end_headers()

    def log_message(self, *_):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Its `cuts` are the bytes after which each answer ends, and its `starts` where each began."""
    constants = pytest.importorskip("huggingface_hub.constants")
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.content, server.knows_ranges = WEIGHTS, True
        server.cuts, server.starts = iter(()), []
        url = f"http://127.0.0.1:{server.server_port}"
        template = constants.HUGGINGFACE_CO_URL_TEMPLATE.replace(constants.ENDPOINT, url)
        monkeypatch.setattr(constants, "HUGGINGFACE_CO_URL_TEMPLATE", template)
        monkeypatch.setattr(constants, "ENDPOINT", url)
        monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path))
        monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
        monkeypatch.setattr(hub, "PAUSES", (0, 0))
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def fetched(*_):
    return hub.hub_file("owner/model", "model.safetensors", COMMIT, extra="photos").read_bytes()


def test_weights_show_their_progress_and_are_downloaded_once(server):
    heard = []
    with hearing_downloads(lambda *report: heard.append(report)):
        assert fetched() == fetched() == WEIGHTS
    assert heard == [("Downloading owner/model (MB)", done, 4) for done in (1, 2, 3, 4)]
    assert server.starts == [0]


def test_a_download_goes_on_where_it_was_cut_as_long_as_it_gets_further(server):
    server.cuts = iter([MIB, 0, MIB, 0, MIB])
    assert fetched() == WEIGHTS
    assert server.starts == [0, MIB, MIB, 2 * MIB, 2 * MIB, 3 * MIB]


def test_a_download_that_was_given_up_resumes_at_the_next_start(server):
    server.cuts = iter([2 * MIB, 0, 0])
    with pytest.raises(Unavailable, match=r"model\.safetensors could not be fetched.*the network"):
        fetched()
    assert fetched() == WEIGHTS
    assert server.starts == [0, *[2 * MIB] * 3]


def test_a_server_without_ranges_is_read_from_the_start(server):
    server.cuts, server.knows_ranges = iter([MIB]), False
    assert fetched() == WEIGHTS


def test_damaged_weights_are_not_kept(server):
    server.content = WEIGHTS[::-1]
    with pytest.raises(Unavailable, match="arrived damaged"):
        fetched()
    server.content = WEIGHTS
    assert fetched() == WEIGHTS


def test_a_hub_that_cannot_be_reached_is_told_of_once(server, caplog):
    server.shutdown()
    server.server_close()
    with pytest.raises(Unavailable, match=r"config\.json could not be fetched.*the network"):
        hub.hub_file("owner/model", "config.json", None, extra="photos")
    assert not caplog.text


def test_those_who_need_the_same_weights_share_one_download(server):
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(fetched, range(3))) == [WEIGHTS] * 3
    assert server.starts == [0]
