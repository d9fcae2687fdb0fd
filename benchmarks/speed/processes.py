"""Servers on loopback, and a client that adds as little as it can to the time measured."""

import os
import re
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path

from ssmh.settings import Settings, to_environment

_LENGTH = re.compile(rb"content-length: (\d+)")


class Connection:
    def __init__(self, port: int) -> None:
        self._socket = socket.create_connection(("127.0.0.1", port))
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._head = f"HTTP/1.1\r\nHost: 127.0.0.1:{port}\r\n"

    def get(self, path: str) -> bytes:
        return self._ask(f"GET {path} {self._head}\r\n".encode())

    def post(self, path: str, body: bytes, media: str = "application/json") -> bytes:
        head = (
            f"POST {path} {self._head}Content-Type: {media}\r\nContent-Length: {len(body)}\r\n\r\n"
        )
        return self._ask(head.encode() + body)

    def _ask(self, request: bytes) -> bytes:
        self._socket.sendall(request)
        received = self._more()
        while b"\r\n\r\n" not in received:
            received += self._more()
        headers, _, answer = received.partition(b"\r\n\r\n")
        while len(answer) < int(_LENGTH.findall(headers)[0]):
            answer += self._more()
        if not headers.startswith(b"HTTP/1.1 20"):
            raise RuntimeError(answer.decode())
        return answer

    def _more(self) -> bytes:
        if not (chunk := self._socket.recv(1 << 20)):
            raise ConnectionError("The server closed the connection.")
        return chunk


@dataclass
class Running:
    pid: int
    port: int
    start_seconds: float

    def memory(self, kind: str = "VmRSS") -> int:
        """Resident bytes, by default both held and mapped. Linux only, like the next."""
        status = Path(f"/proc/{self.pid}/status").read_text()
        return 1024 * int(re.findall(rf"{kind}:\s+(\d+)", status)[0])

    def processor_seconds(self) -> float:
        fields = Path(f"/proc/{self.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def wait_until_idle(self) -> None:
        """Wait while it loads its networks or compacts."""
        used = -1.0
        while (now := self.processor_seconds()) - used > 0.05:
            used = now
            time.sleep(0.7)


@contextmanager
def running(module: str, *arguments: object, settings: Settings | None = None) -> Iterator[Running]:
    """Start `python -m module arguments PORT`, and wait until it listens."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", module, *map(str, arguments), str(port)]
    started = time.perf_counter()
    environment = os.environ | (to_environment(settings) if settings else {})
    with subprocess.Popen(command, env=environment) as process:
        try:
            while not _listens(port):
                if process.poll() is not None:
                    sys.exit(f"{module} did not start.")
                time.sleep(0.01)
            yield Running(process.pid, port, time.perf_counter() - started)
        finally:
            process.terminate()


def serving(settings: Settings, workers: int = 1) -> AbstractContextManager[Running]:
    return running("ssmh", "serve", "--workers", workers, "--port", settings=settings)


def _listens(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
