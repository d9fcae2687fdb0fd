"""A real Milvus server: the `milvus-server` that SSMH_TEST_MILVUS_SERVER names."""

import os
import signal
import socket
import subprocess
import time
from contextlib import suppress

import httpx
import pytest

from tests.server import wait_until

# Mostly quicker clocks than its defaults, so that tests wait less. A benchmark leaves them out.
HASTE = {
    "proxy.timeTickInterval": 80,
    "rootCoord.dmlChannelNum": 2,
    "common.session.ttl": 15,
    "log.level": "warn",
    "queryNode.segcore.interimIndex.enableIndex": "false",  # As IVF_SQ8 needs; see docs/milvus.md.
}


class Standalone:
    """`with Standalone(folder) as server`. It can be killed and started again."""

    uri = "http://127.0.0.1:19530"

    def __init__(self, folder, config=HASTE):
        program = os.environ.get("SSMH_TEST_MILVUS_SERVER")
        if not program:
            pytest.skip("SSMH_TEST_MILVUS_SERVER names no milvus-server")
        # It listens on every address, and its parts call each other on the machine's own.
        if [name for _, name in socket.if_nameindex()] != ["lo"]:
            pytest.fail("Run the Milvus server under `unshare -n`, as .ci/run does")
        options = [f"--extra-config={name}={value}" for name, value in config.items()]
        self._command = [program, "--data", folder, "--proxy-port", "19530", *options]

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()

    def start(self):
        assert not _listens(), "Another Milvus server runs"
        # It would pass over a port that still has closed connections, and take the next.
        wait_until(lambda: _is_free(19530) and _is_free(9091), 90)
        self.process = subprocess.Popen(
            self._command, stdout=subprocess.DEVNULL, start_new_session=True
        )
        deadline = time.monotonic() + 180
        while not _is_healthy():
            if time.monotonic() > deadline:
                self.kill()
                pytest.fail("The Milvus server did not start")
            time.sleep(0.2)

    def kill(self):
        os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()
        while _listens():
            time.sleep(0.1)


def _is_healthy():
    try:
        return _listens() and httpx.get("http://127.0.0.1:9091/healthz", trust_env=False).is_success
    except httpx.TransportError:
        return False


def _is_free(port):
    with socket.socket() as probe, suppress(OSError):
        probe.bind(("127.0.0.1", port))
        return True
    return False


def _listens():
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", 19530)) == 0
