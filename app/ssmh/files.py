"""Writing files so that a crash leaves the old state or the new one, never half of either."""

import errno
import hashlib
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ssmh.errors import Conflict, SSMHError, StorageFull, Unavailable

STAGING_PREFIX = ".staging-"
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextmanager
def staged(target: Path) -> Iterator[Path]:
    """Yield a temporary path beside `target`, then flush it and rename it to `target`.

    The caller makes a file there, or a folder without subfolders.
    """
    staging = target.with_name(f"{STAGING_PREFIX}{secrets.token_hex(6)}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield staging
        for path in (*(staging.iterdir() if staging.is_dir() else ()), staging):
            flush_to_disk(path)
        staging.replace(target)
        flush_to_disk(target.parent)
    except OSError as error:
        if error.errno in NO_ROOM:
            raise disk_full(target.parent) from error
        raise
    finally:
        remove(staging)


def write_atomically(target: Path, content: bytes) -> None:
    """Replace the file's content so that a reader sees all of it or none."""
    with staged(target) as staging:
        staging.write_bytes(content)


def flush_to_disk(path: Path) -> None:
    """Flush a file, or a folder's list of names, to the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def remove(path: Path) -> None:
    """Delete a file or a folder, if it is there."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    elif os.path.lexists(path):
        path.unlink(missing_ok=True)


def sha256(path: Path) -> str:
    """Return the SHA-256 of the file's content, in hex."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def disk_full(folder: Path) -> StorageFull:
    """Make the error for a write that found no room in this folder."""
    return StorageFull(
        "disk_full",
        f"The disk that holds {folder} is full, so this write was not made. "
        "What was stored before is intact. Free some space and try again.",
    )


def check_format(what: str, found: int, supported: int) -> None:
    """Refuse what a later release wrote, because it might be misread."""
    if found > supported:
        raise Conflict(
            "newer_format",
            f"{what} has format version {found}, but this ssmh reads up to version {supported}. "
            "Upgrade ssmh to open it.",
        )


def explain(error: OSError) -> SSMHError:
    """Turn a fault of the file system into an error that the user can act on."""
    if error.errno in NO_ROOM:
        return disk_full(Path(error.filename or ".").parent)
    where = f"{error.filename}: " if error.filename else ""
    return Unavailable(
        "storage_error", f"{where}{error.strerror or error}. Check the path and its permissions."
    )
