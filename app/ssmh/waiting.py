"""Declaring what a caller can wait for, so that slow work stays off the event loop.

A search first runs under `waiting_at_most`. If it reaches a slower step, `may_block` raises, and
the search starts again in a worker pool. There, long work calls `give_way` between its steps.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import IntEnum


class Wait(IntEnum):
    """The things that work may wait for, from the quickest to the slowest."""

    NOTHING = 0
    STORE = 1  # A model or an index is loaded, or catches up with many changes.
    NETWORK = 2  # A pretrained neural network is loaded or run.


class WouldBlock(Exception):
    """The work needs more than its caller can wait for. Start it again where that is allowed."""


_ALLOWED = ContextVar("allowed", default=Wait.NETWORK)
BETWEEN_STEPS = ContextVar[Callable[[], None]]("between_steps", default=lambda: None)
"""What `give_way` does. A worker pool sets it for the work that it runs."""


@contextmanager
def waiting_at_most(allowed: Wait) -> Iterator[None]:
    """Within the block, make any step that is slower than `allowed` raise `WouldBlock`."""
    token = _ALLOWED.set(allowed)
    try:
        yield
    finally:
        _ALLOWED.reset(token)


def may_block(needed: Wait = Wait.NETWORK) -> None:
    """Announce a slow step. Raises `WouldBlock` if the caller cannot wait for it."""
    if needed > _ALLOWED.get():
        raise WouldBlock


def give_way() -> None:
    """Let other work have a turn, or raise if this is no longer wanted. Hold no lock meanwhile."""
    BETWEEN_STEPS.get()()
