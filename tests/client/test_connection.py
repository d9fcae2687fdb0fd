"""Retries and strangers, against a scripted server: the real one fails too seldom."""

import json
import threading
import time
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import pytest

from ssmh import Client, errors
from ssmh.client import batches, connection
from tests.server import free_port

KEY = "key-3e9d41"
HANG_UP, STALL, ECHO = "hang up", "stall", "echo"
TASK = {"id": "t", "kind": "train", "status": "queued", "stage": "", "progress": 0.0}
TASK |= {"error": None, "model": None, "created": ""}
TAGS = (200, {"tags": [], "near": []})
INDEXED = (200, {"indexed": 1, "failed": []})


def error(status, code, retry_after=None):
    headers = {"Retry-After": retry_after} if retry_after else {}
    return status, {"error": {"code": code, "message": "As scripted."}}, headers


class Scripted(BaseHTTPRequestHandler):
    def answer(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.seen.append((self.path, body))
        step = self.server.script.pop(0)
        if step == STALL:
            self.rfile.read(1)  # Until the client gives up.
        elif step == ECHO:
            self.wfile.write(f"{self.headers['Authorization']}\r\n\r\n".encode())
        elif step != HANG_UP:
            status, content, *headers = step
            self.send_response_only(status)
            for name, value in dict(*headers).items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(
                (content if isinstance(content, str) else json.dumps(content)).encode()
            )

    do_GET = do_POST = do_DELETE = answer


@pytest.fixture
def pauses(monkeypatch):
    taken = []
    monkeypatch.setattr(connection, "time", SimpleNamespace(sleep=taken.append, time=time.time))
    return taken


@pytest.fixture
def fake(pauses):
    with ThreadingHTTPServer(("127.0.0.1", 0), Scripted) as server:
        server.seen, server.script = [], []
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.005,), daemon=True).start()
        with Client(f"{server.url}/behind/proxy", key=KEY) as server.client:
            yield server
        server.shutdown()


def test_retries_wait_as_long_as_the_service_asks(fake, pauses):
    later = formatdate(time.time() + 30, usegmt=True)
    fake.script += [error(429, "too_busy", "7"), error(503, "down", later), (502, "", {}), TAGS]
    assert fake.client.tags() == TAGS[1]
    assert pauses[0] == 7 and 20 < pauses[1] <= 30 and 0 < pauses[2] < 2
    assert all(path.startswith("/behind/proxy/v1/tags") for path, _ in fake.seen)


def test_the_last_error_is_raised_when_retries_run_out(fake):
    fake.script += [error(429, "too_busy", "soon")] * 4
    with pytest.raises(errors.Busy, match="As scripted"):
        fake.client.tags()
    assert len(fake.seen) == 4


@pytest.mark.parametrize(
    ("step", "kind"),
    [
        (error(422, "invalid_input"), errors.InvalidInput),
        (error(500, "internal_error"), errors.SSMHError),
        (error(507, "disk_full"), errors.StorageFull),
        (error(503, "no_model", "2"), errors.Unavailable),
        (error(429, "too_busy", "3600"), errors.Busy),
    ],
)
def test_what_a_short_wait_cannot_mend_is_not_retried(fake, step, kind):
    fake.script += [step, TAGS]
    with pytest.raises(errors.SSMHError) as caught:
        fake.client.tags()
    assert (type(caught.value), caught.value.code) == (kind, step[1]["error"]["code"])


def test_a_batch_whose_answer_was_lost_is_sent_again_whole_and_counted_once(fake):
    fake.script += [HANG_UP, INDEXED]
    assert fake.client.index(iter([{"id": "a", "text": ["sun"]}])) == INDEXED[1]
    assert [json.loads(body) for _, body in fake.seen] == [
        {"id": "a", "text": {"tags": ["sun"]}}
    ] * 2


@pytest.mark.parametrize("step", [HANG_UP, (504, "Gateway Timeout")])
def test_a_task_that_may_have_started_is_not_started_again(fake, step):
    fake.script += [error(429, "too_many_tasks"), step, (202, TASK)]
    with pytest.raises(errors.SSMHError):
        fake.client.train(wait=False)
    assert len(fake.seen) == 2


def test_a_delete_whose_answer_was_lost_still_succeeds(fake):
    fake.script += [HANG_UP, error(404, "unknown_item")]
    fake.client.delete("a")
    fake.script += [error(429, "too_busy"), error(404, "unknown_item")]
    with pytest.raises(errors.NotFound):
        fake.client.delete("a")


def test_a_failed_task_raises_its_error(fake):
    failed = TASK | {"status": "failed", "error": {"code": "too_few", "message": "Add items."}}
    fake.script += [(202, TASK), (200, failed)]
    with pytest.raises(errors.Conflict, match="Add items") as caught:
        fake.client.train()
    assert caught.value.code == "too_few"


def test_items_are_taken_lazily_in_batches_bounded_by_count_bytes_and_pictures(fake, monkeypatch):
    def sizes(given, count, **options):
        def items():
            for n in range(count):
                sent_by_then.append(len(fake.seen))
                yield {"id": str(n), "image": given}

        sent_by_then = []
        fake.seen.clear()
        fake.script += [INDEXED] * count
        fake.client.index(items(), **options)
        assert sent_by_then[-1] >= 1
        return [body.count(b"\n") for _, body in fake.seen]

    assert sizes([1.0], 7, batch_size=3) == [3, 3, 1]
    assert sizes(b"picture", 70) == [64, 6]
    monkeypatch.setattr(batches, "MAX_BYTES", 3000)
    assert sizes(bytes(900), 5) == [2, 2, 1]
    assert sizes(bytes(9000), 3) == [1, 1, 1]


@pytest.mark.parametrize(
    "step",
    [
        (200, f"<html>{KEY}</html>"),
        (200, {"something": "else"}),
        (200, [1]),
        (404, {"error": KEY}),
        (301, "", {"Location": "/elsewhere"}),
        ECHO,
    ],
)
def test_a_server_that_is_not_ssmh_gives_a_clear_error_without_the_key(fake, step):
    client = fake.client
    for call in (
        client.stats,
        client.metrics,
        lambda: client.delete("a"),
        lambda: client.thumbnail("a"),
    ):
        fake.script[:] = [step] * 4
        with pytest.raises(errors.SSMHError, match=f"{fake.url}.*Check the URL") as caught:
            call()
        assert KEY not in repr(caught.value) and caught.value.__context__ is None


def test_a_key_that_an_error_quotes_is_masked(fake):
    fake.script += [(401, {"error": {"code": "bad_token", "message": f"'{KEY}' has expired."}})]
    with pytest.raises(errors.Unauthorized) as caught:
        fake.client.stats()
    assert caught.value.message == "'***' has expired."


def test_a_silent_server_times_out(fake):
    fake.script += [STALL]
    client = Client(fake.url, timeout=0.05, retries=0)
    with client, pytest.raises(errors.Unavailable, match=r"within 0\.05 seconds"):
        client.stats()


def test_an_unreachable_server_is_tried_again_even_for_a_task(pauses):
    url = f"http://127.0.0.1:{free_port()}"
    with Client(url, retries=2) as client:
        assert not client.healthy() and not client.ready() and not pauses
        with pytest.raises(errors.Unavailable, match=f"{url}.*ssmh serve"):
            client.train()
    assert len(pauses) == 2 and pauses[0] < pauses[1]


def test_a_proxy_in_the_environment_is_not_used_for_loopback(fake, monkeypatch):
    monkeypatch.setenv("http_proxy", f"http://127.0.0.1:{free_port()}")
    monkeypatch.setenv("no_proxy", "")
    fake.script += [TAGS]
    with Client(fake.url) as client:
        assert client.tags() == TAGS[1]


@pytest.mark.parametrize(
    "url",
    [
        *("", KEY, "localhost:8000", "ftp://localhost", "http://", "http://[::1", "http://a..b"),
        *("http://localhost:port", "http://localhost:99999", "http://local\0host", "http://\ud800"),
        *(f"http://me:{KEY}@localhost", f"http://localhost/?key={KEY}"),
    ],
    ids=ascii,
)
def test_a_bad_url_is_refused_at_once_and_not_quoted(url):
    with pytest.raises(errors.InvalidInput, match="scheme") as caught:
        Client(url)
    assert KEY not in repr(caught.value)


def test_a_key_that_cannot_be_a_header_is_refused_and_not_quoted():
    with pytest.raises(errors.InvalidInput, match="line break") as caught:
        Client(key=f"{KEY}\nmore")
    assert KEY not in repr(caught.value)
