"""Fetching files into Hugging Face's cache. Large ones show progress, and resume when cut."""

import logging
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ssmh.errors import Unavailable, brief, import_extra
from ssmh.features.networks.loading import first_sentence
from ssmh.files import sha256
from ssmh.locks import locked
from ssmh.progress import report_download

logger = logging.getLogger(__name__)

PAUSES = (1, 2, 4)  # Seconds before each new try. A try that got further starts them afresh.
LOG_EVERY_SECONDS = 5


def hub_file(repository: str, filename: str, revision: str | None, *, extra: str) -> Path:
    """A file of a Hugging Face model. One that is on this machine needs no network."""
    with from_hub(repository, revision, filename, extra) as hub:
        # Importing the hub's downloader would take a sixth of a whole `ssmh search`.
        if revision and (path := _cached(repository, "snapshots", revision, filename)).exists():
            return path
        try:
            found = hub.hf_hub_download(
                repository, filename, revision=revision, local_files_only=True
            )
        except hub.errors.LocalEntryNotFoundError:
            _download(hub, repository, hub.hf_hub_url(repository, filename, revision=revision))
            found = hub.hf_hub_download(repository, filename, revision=revision)
    return Path(found)


@contextmanager
def from_hub(repository: str, revision: str | None, filename: str, extra: str) -> Iterator[Any]:
    """Yield the hub's library, and explain whatever then goes wrong in fetching this file."""
    hub = import_extra("huggingface_hub", extra=extra, purpose=f"The backbone {brief(repository)}")
    try:
        yield hub
    except Exception as error:  # The hub's errors share no base with its HTTP client's.
        wanted = f"{brief(repository)} at revision {revision}" if revision else brief(repository)
        cause = first_sentence(error.__cause__ or error).rstrip(".")
        raise Unavailable(
            "missing_backbone",
            f"The backbone {wanted} is not on this machine, and its {filename} could not be "
            f"fetched from Hugging Face ({cause}). Check the name and the network, "
            "or set HF_HOME to a cache that holds it.",
        ) from None


def _download(hub: Any, repository: str, url: str) -> None:
    """Put a large file where the hub's library looks, since its own download starts anew.

    Without a network this fails at once, where the library would try for half a minute.
    """
    about, cache = hub.get_hf_file_metadata(url), Path(hub.constants.HF_HUB_CACHE)
    if not (about.size and len(about.etag) == 64 and about.etag.isalnum()):  # It is no SHA-256.
        return
    blob = _cached(repository, "blobs", about.etag)
    part, stage = blob.with_suffix(".ssmh.incomplete"), f"Downloading {repository} (MB)"
    blob.parent.mkdir(parents=True, exist_ok=True)
    logged, size_in_mb = 0.0, about.size // 10**6

    def report(size: int) -> None:
        nonlocal logged
        report_download(stage, size // 10**6, size_in_mb)
        if time.monotonic() > logged + LOG_EVERY_SECONDS or size == about.size:
            logger.info("%s: %d of %d.", stage, size // 10**6, size_in_mb)
            logged = time.monotonic()

    while not blob.exists():
        with locked(cache / ".locks" / f"{about.etag}.ssmh.lock", wait=False) as is_mine:
            if not is_mine:  # Another process is at it.
                report(_size(part))
                time.sleep(0.5)
            elif not blob.exists():
                if shutil.disk_usage(blob.parent).free < about.size - _size(part):
                    raise OSError(f"the disk of {cache} has no room for its {size_in_mb:,} MB")
                _complete(hub, url, part, about.size, report)
                if sha256(part) != about.etag:
                    part.unlink()
                    raise ValueError("it arrived damaged")
                part.replace(blob)


def _complete(hub: Any, url: str, part: Path, size: int, report: Callable[[int], None]) -> None:
    """Append to `part` until it has `size` bytes."""
    pauses, furthest = iter(PAUSES), _size(part)
    options = {"follow_redirects": True, "timeout": hub.constants.HF_HUB_DOWNLOAD_TIMEOUT}
    while (start := _size(part)) < size:
        headers = hub.utils.build_hf_headers() | {"Range": f"bytes={start}-"}
        try:
            with hub.get_session().stream("GET", url, headers=headers, **options) as response:
                response.raise_for_status()
                # A server that knows no ranges sends it all.
                with part.open("ab" if response.status_code == 206 else "wb") as file:
                    for chunk in response.iter_bytes(1 << 20):
                        file.write(chunk)
                        report(file.tell())
            if _size(part) < size:
                raise EOFError("it ended early")
        except Exception:
            if _size(part) > furthest:
                pauses, furthest = iter(PAUSES), _size(part)
            if (pause := next(pauses, None)) is None:
                raise
            time.sleep(pause)


def _cached(repository: str, *parts: str) -> Path:
    from huggingface_hub import constants

    return Path(constants.HF_HUB_CACHE, f"models--{repository.replace('/', '--')}", *parts)


def _size(path: Path) -> int:
    try:
        return path.stat().st_size
    except FileNotFoundError:
        return 0
