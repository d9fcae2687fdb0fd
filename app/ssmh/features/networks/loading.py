"""What pretrained networks share: loading them once, and their errors."""

import gc
import os
import threading
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, Generic, TypeVar
from weakref import WeakSet, WeakValueDictionary

from numpy.typing import NDArray

from ssmh.errors import Conflict, SSMHError, import_extra
from ssmh.waiting import may_block

T = TypeVar("T")

Inputs = dict[str, NDArray[Any]]
"""What a network takes for one picture or text, by name. Each array is a batch of one."""
CPU = "CPUExecutionProvider"

_LOADED: WeakValueDictionary[Hashable, Any] = WeakValueDictionary()
_HOLDERS: WeakSet["Lazy[Any]"] = WeakSet()
_LOADING = threading.RLock()


class Lazy(Generic[T]):
    """Loads at first use, once, however many threads ask. A failure is tried again next time."""

    def __init__(self, load: Callable[[], T], value: T | None = None) -> None:
        self._load = load
        self._value = value
        self._lock = threading.Lock()
        _HOLDERS.add(self)

    def get(self) -> T:
        """Return the value, loading it if need be. On the event loop that raises `WouldBlock`."""
        if (value := self._value) is not None:
            return value
        may_block()
        with self._lock:
            if self._value is None:
                self._value = self._load()
            return self._value

    @staticmethod
    def unload_all() -> None:
        """Free this process's networks. Each loads again when it is next needed."""
        if _LOADED:
            for holder in list(_HOLDERS):
                with holder._lock:
                    holder._value = None
            gc.collect()


def shared(key: Hashable, load: Callable[[], T]) -> T:
    """Return the process's one copy of a network, loading it if nothing holds one."""
    with _LOADING:
        if (network := _LOADED.get(key)) is None:
            network = _LOADED[key] = load()
    return network


def cores() -> int:
    """The number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def onnx_session(path: Path, *, extra: str, provider: str = CPU) -> Any:
    """Open an ONNX file. `extra` is the one to suggest if the runtime is missing."""
    runtime = import_extra("onnxruntime", extra=extra, purpose=f"The backbone {path.name}")
    options = runtime.SessionOptions()
    options.log_severity_level, options.intra_op_num_threads = 4, cores()
    # Idle threads would otherwise spin, and take the cores from searches.
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    try:
        return runtime.InferenceSession(str(path), options, providers=[provider])
    except Exception as error:  # ONNX Runtime's errors derive from Exception alone.
        raise unusable(str(path), first_sentence(error)) from None


def unusable(name: str, reason: str) -> SSMHError:
    """The error for a network that does not load or run."""
    return Conflict(
        "unusable_backbone",
        f"{name} cannot be used as a backbone: {reason.rstrip('.')}. "
        "Check its files, or choose other features.",
    )


def first_sentence(error: BaseException) -> str:
    """The start of a library's error message, short enough to quote in one of ours."""
    return str(error).strip().partition("\n")[0].partition(". ")[0][:300] or type(error).__name__
