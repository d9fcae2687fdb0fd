"""A real Milvus Lite server on a loopback port."""

import os
import socket
import subprocess

import pytest

from ssmh.errors import Unsupported
from ssmh.index.milvus.lite import server_binary
from tests.server import free_port, wait_until


class LiteServer:
    """`with LiteServer(folder) as server`. It can be killed and started again on the same port."""

    def __init__(self, folder):
        try:
            self._binary = server_binary()
        except Unsupported:
            pytest.skip("Milvus Lite 2.5 is not installed")
        self.file = folder / "milvus.db"
        self.port = free_port()
        self.uri = f"http://127.0.0.1:{self.port}"

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()

    def start(self):
        libraries = dict.fromkeys(("LD_LIBRARY_PATH", "DYLD_LIBRARY_PATH"), self._binary.parent)
        self.process = subprocess.Popen(
            [self._binary, self.file, f"127.0.0.1:{self.port}"],
            env=os.environ | libraries,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        wait_until(self._listens)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def _listens(self):
        assert self.process.poll() is None, "Milvus Lite ended"
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0
