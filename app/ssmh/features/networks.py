"""What pretrained networks share: their files, their sessions, and loading them once."""

import hashlib
import threading
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, Generic, TypeVar

from ssmh.errors import Conflict, SSMHError, Unavailable, brief, import_extra
from ssmh.files import sha256

T = TypeVar("T")


class Lazy(Generic[T]):
    """Loads at first use, once, however many threads ask. A failure is tried again next time."""

    def __init__(self, load: Callable[[], T], value: T | None = None) -> None:
        self._load = load
        self._value = value
        self._lock = threading.Lock()

    def get(self) -> T:
        with self._lock:
            if self._value is None:
                self._value = self._load()
            return self._value


def hub_file(repository: str, filename: str, revision: str | None, *, extra: str) -> Path:
    """A file of a Hugging Face model. One that is on this machine needs no network."""
    hub = import_extra("huggingface_hub", extra=extra, purpose=f"The backbone {brief(repository)}")

    def fetch(offline: bool) -> Path:
        return Path(
            hub.hf_hub_download(repository, filename, revision=revision, local_files_only=offline)
        )

    try:
        try:
            return fetch(offline=True)
        except hub.errors.LocalEntryNotFoundError:
            return fetch(offline=False)
    except Exception as error:  # The hub's errors share no base with its HTTP client's.
        wanted = f"{brief(repository)} at revision {revision}" if revision else brief(repository)
        raise Unavailable(
            "missing_backbone",
            f"The backbone {wanted} is not on this machine, and its {filename} could not be "
            f"fetched from Hugging Face ({first_sentence(error)}). Check the name and the network, "
            "or set HF_HOME to a cache that holds it.",
        ) from None


def checksum(paths: Iterable[Path]) -> str:
    """One file's SHA-256, or that of several files' in turn."""
    digests = [sha256(path) for path in paths]
    return (
        digests[0] if len(digests) == 1 else hashlib.sha256("".join(digests).encode()).hexdigest()
    )


def verify(name: str, paths: list[Path], recorded: str) -> None:
    """Refuse a backbone other than the one that the model was trained with."""
    try:
        found = checksum(paths)
    except OSError as error:
        raise Unavailable(
            "missing_backbone",
            f"The model was trained with the backbone {name}, which cannot be read "
            f"({error.strerror}). Put it back there, or train a new model.",
        ) from None
    if found != recorded:
        raise Conflict(
            "backbone_differs",
            f"The backbone {name} differs from the one that the model was trained with: its "
            f"checksum is {found[:12]}, not {recorded[:12]}. Restore it, or train a new model.",
        )


def onnx_session(path: Path, *, extra: str, threads: int = 0) -> Any:
    runtime = import_extra("onnxruntime", extra=extra, purpose=f"The backbone {path.name}")
    options = runtime.SessionOptions()
    options.log_severity_level = 4
    options.intra_op_num_threads = threads
    # Idle threads would otherwise spin, and take the cores from searches.
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    try:
        return runtime.InferenceSession(str(path), options, providers=["CPUExecutionProvider"])
    except Exception as error:  # ONNX Runtime's errors derive from Exception alone.
        raise unusable(str(path), first_sentence(error)) from None


def unusable(name: str, reason: str) -> SSMHError:
    return Conflict(
        "unusable_backbone",
        f"{name} cannot be used as a backbone: {reason.rstrip('.')}. "
        "Check its files, or choose other features.",
    )


def first_sentence(error: Exception) -> str:
    return str(error).strip().partition("\n")[0].partition(". ")[0][:300] or type(error).__name__
