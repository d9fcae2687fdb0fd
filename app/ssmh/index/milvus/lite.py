"""Milvus Lite on a file: one server, shared by every process that names the file.

pymilvus would tie the server to the process that started it and shut the others out. The server
runs until it can lock a certain file for itself, so here each user holds that lock shared, and
the server ends with the last of them, however they end.
"""

import fcntl
import os
import socket
import subprocess
import tempfile
import threading
import time
from collections import Counter
from contextlib import AbstractContextManager, suppress
from hashlib import sha256
from importlib.util import find_spec
from pathlib import Path
from typing import IO

from ssmh.errors import Unavailable, Unsupported
from ssmh.locks import locked

START_SECONDS = 10  # Generous, since the server has only to open its socket.
_POLL_SECONDS = 0.02
_SOCKET = "milvus.sock"

# Closing any descriptor of a file drops all of a process's POSIX locks on it, so they share one.
_lock_files: dict[Path, IO[str]] = {}
_users: Counter[Path] = Counter()
_guard = threading.Lock()


class LiteFile:
    """One user's share in the server of a Milvus Lite file."""

    def __init__(self, path: Path) -> None:
        self._path = path.expanduser().resolve()
        self._has_joined = False

    def address(self) -> str:
        """Return the socket of the file's server, which is started if none runs."""
        binary = server_binary()
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._join()
            return self._find_or_start(binary)
        except OSError as error:
            raise self._failure(f"{error.strerror}. Check the path and its permissions") from error

    def release(self) -> None:
        """Give up this share. The server ends when no process has one left."""
        with _guard:
            if self._has_joined:
                self._has_joined = False
                _users[self._path] -= 1
                if not _users[self._path]:
                    _lock_files.pop(self._path).close()

    def _join(self) -> None:
        with _guard:
            if self._has_joined:
                return
            if not _users[self._path]:
                _lock_files[self._path] = self._lock_shared()
            _users[self._path] += 1
            self._has_joined = True

    def _lock_shared(self) -> IO[str]:
        file = self._beside("lock").open("a+")  # The lock that pymilvus takes for itself.
        with locked(self._beside("join")):
            if _takes(file, fcntl.LOCK_SH) and not _takes(file, fcntl.LOCK_EX):
                return file  # Other users have kept the server alive.
            fcntl.lockf(file, fcntl.LOCK_UN)
            self._outwait_server()
            if _takes(file, fcntl.LOCK_SH):
                return file
        file.close()
        raise self._failure("another program has it open. Close that one")

    def _outwait_server(self) -> None:
        """A server that was left alone still answers while it ends, so it must not be joined."""
        for _ in range(round(START_SECONDS / _POLL_SECONDS)):
            with locked(self._beside("server"), wait=False) as has_ended:
                if has_ended:
                    return
            time.sleep(_POLL_SECONDS)

    def _find_or_start(self, binary: Path) -> str:
        started = None
        deadline = time.monotonic() + START_SECONDS
        while time.monotonic() < deadline:
            if started and started.returncode is not None:
                raise self._failure("its server ended at once. Check that it is a Milvus file")
            with self._beside("server").open("a+") as record:
                record.seek(0)
                address = record.read()
                try:
                    fcntl.flock(record, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except BlockingIOError:
                    if _answers(address):
                        return address
                else:
                    started = started or self._start(binary, record, Path(address))
            time.sleep(_POLL_SECONDS)
        raise self._failure(f"its server did not answer in {START_SECONDS} seconds. Try again")

    def _start(self, binary: Path, record: IO[str], previous: Path) -> subprocess.Popen[bytes]:
        """Start the server. It inherits `record`, which therefore stays locked while it lives."""
        _remove_socket(previous)
        # The socket is not put beside the file, since its path holds only about 100 bytes.
        address = Path(tempfile.mkdtemp(prefix="ssmh-")) / _SOCKET
        record.truncate(0)
        record.write(str(address))
        record.flush()
        libraries = dict.fromkeys(("LD_LIBRARY_PATH", "DYLD_LIBRARY_PATH"), str(binary.parent))
        server = subprocess.Popen(
            [binary, self._path, f"unix:{address}", "ERROR", self._beside("lock")],
            env=os.environ | libraries,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            pass_fds=[record.fileno()],
            start_new_session=True,  # Ctrl-C on one user must not end it for the others.
        )
        threading.Thread(target=_reap, args=(server, address), daemon=True).start()
        return server

    def _beside(self, suffix: str) -> Path:
        return self._path.with_name(f".{self._path.name}.{suffix}")

    def _failure(self, cause: str) -> Unavailable:
        return Unavailable(
            "milvus_unavailable", f"The Milvus Lite file {self._path} cannot be opened: {cause}."
        )


def call_lock(address: str, *, writes: bool) -> AbstractContextManager[bool]:
    """Lock one call to Lite. Its upsert is a delete and an insert, and no call may come between."""
    name = f"ssmh-lite-{os.getuid()}-{sha256(address.encode()).hexdigest()[:2]}.lock"
    return locked(Path(tempfile.gettempdir()) / name, shared=not writes)


def server_binary() -> Path:
    """Find the server program in the package `milvus-lite`. Raises Unsupported if it is missing."""
    spec = find_spec("milvus_lite")  # Importing it would print warnings.
    if spec and spec.origin and (binary := Path(spec.origin).parent / "lib" / "milvus").exists():
        return binary
    raise Unsupported(
        "missing_extra",
        "A .db file in SSMH_MILVUS_URI needs Milvus Lite 2.5; version 3 refuses binary vectors. "
        "Install it with: pip install 'milvus-lite==2.5.1'",
    )


def _takes(file: IO[str], lock: int) -> bool:
    with suppress(BlockingIOError, PermissionError):
        fcntl.lockf(file, lock | fcntl.LOCK_NB)
        return True
    return False


def _answers(address: str) -> bool:
    with socket.socket(socket.AF_UNIX) as probe:
        return bool(address) and probe.connect_ex(address) == 0


def _reap(server: subprocess.Popen[bytes], address: Path) -> None:
    server.wait()
    _remove_socket(address)


def _remove_socket(address: Path) -> None:
    if address.name == _SOCKET:
        with suppress(OSError):
            address.unlink(missing_ok=True)
            address.parent.rmdir()
