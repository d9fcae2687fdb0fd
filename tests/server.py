"""Real `ssmh` processes for tests."""

import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import httpx

from ssmh.item_json import item_to_json
from ssmh.settings import to_environment

COMMAND = (sys.executable, "-m", "ssmh")
PAUSE = 0.1  # Seconds between polls of a busy server. Each poll takes CPU time from it.


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def run(settings, *arguments, **options):
    """Run a command to its end, and return the completed process."""
    environment = os.environ | to_environment(settings)
    command = [*COMMAND, *map(str, arguments)]
    return subprocess.run(
        command, env=environment, capture_output=True, text=True, timeout=300, **options
    )


def wait_until(condition, seconds=60, pause=0.03):
    """Poll until `condition()` gives something true, and return that."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "Timed out"
        time.sleep(pause)
    return result


class Server:
    """`with Server(settings) as server`. It can be killed and started again on the same port."""

    def __init__(self, settings, *arguments, command=(*COMMAND, "serve"), **popen):
        self.settings = settings
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self._command = [*command, "--port", str(self.port), *map(str, arguments)]
        self._popen = popen
        key = settings.api_key
        headers = {"Authorization": f"Bearer {key.get_secret_value()}"} if key else {}
        self.http = httpx.Client(base_url=self.url, headers=headers, timeout=60, trust_env=False)

    def __enter__(self):
        self._log = tempfile.NamedTemporaryFile("ab")
        try:
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self.kill()
        self.http.close()
        self._log.close()

    def start(self):
        self.process = subprocess.Popen(
            self._command,
            env=os.environ | to_environment(self.settings),
            stdout=self._log,
            stderr=self._log,
            **self._popen,
        )
        wait_until(self._answers, 180, PAUSE)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def stop(self):
        self.process.send_signal(signal.SIGTERM)
        return self.process.wait(90)

    def log(self):
        return Path(self._log.name).read_text()

    def index(self, items):
        report = self.json("POST", "/v1/items", json={"items": list(map(item_to_json, items))})
        assert report == {"indexed": len(items), "failed": []}

    def hits(self, modality, **body):
        return self.json("POST", f"/v1/search/{modality}", json=body)["hits"]

    def json(self, method, path, **options):
        response = self.http.request(method, path, **options)
        assert response.is_success, response.text
        return response.json()

    def finished(self, task):
        """Wait for a task, and return its last state."""

        def state():
            now = self.json("GET", f"/v1/tasks/{task['id']}")
            return now if now["status"] in ("succeeded", "failed") else None

        return wait_until(state, 180, PAUSE)

    def _answers(self):
        assert self.process.poll() is None, self.log()
        try:
            return self.http.get("/healthz").is_success
        except httpx.TransportError:
            return False
