"""What pretrained networks share, whatever runs them: loading once, pooling, and errors."""

import gc
import os
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any, Generic, TypeVar
from weakref import WeakSet, WeakValueDictionary

import numpy as np
from numpy.typing import NDArray

from ssmh.arrays import Floats
from ssmh.errors import Conflict, SSMHError
from ssmh.waiting import may_block

T = TypeVar("T")

Inputs = dict[str, NDArray[Any]]
"""What a network takes for one picture or text, by name. Each array is a batch of one."""
MAX_TOKENS = 256  # Of a text. It is the length that MiniLM was made for.

_LOADED: WeakValueDictionary[Hashable, Any] = WeakValueDictionary()
_HOLDERS: WeakSet["Lazy[Any]"] = WeakSet()
_LOADING = threading.RLock()


class Lazy(Generic[T]):
    """Loads at first use, once, however many threads ask. A failure is tried again next time."""

    def __init__(self, load: Callable[[], T]) -> None:
        self._load = load
        self._value: T | None = None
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


def pooled(output: Any) -> Floats:
    """A feature map's mean, a transformer's first token, or the vector itself."""
    if output.ndim == 4:
        output = output.mean(axis=(2, 3))
    elif output.ndim == 3:
        output = output[:, :, 0] if output.shape[2] == 1 else output[:, 0]
    return np.array(output, dtype=np.float32)


def unusable(name: str, reason: str) -> SSMHError:
    """The error for a network that does not load or run."""
    return Conflict(
        "unusable_backbone",
        f"{name} cannot be used as a backbone: {reason.rstrip('.')}. "
        "Check its files, or choose other features.",
    )


@contextmanager
def trying(name: str) -> Iterator[None]:
    """Call a network unusable if the block fails, as each library does in its own way."""
    try:
        yield
    except Conflict:
        raise
    except Exception as error:
        raise unusable(name, first_sentence(error)) from None


def first_sentence(error: BaseException) -> str:
    """The start of a library's error message, short enough to quote in one of ours."""
    return str(error).strip().partition("\n")[0].partition(". ")[0][:300] or type(error).__name__
