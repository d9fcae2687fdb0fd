"""The callback by which long work reports its progress to a terminal or a task's file."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

Progress = Callable[[str, int, int], None]
"""Called with a stage's name, the steps done and the steps in all."""


def silent(stage: str, done: int, total: int) -> None:
    """Ignore the progress."""


_LISTENERS: list[Progress] = [silent]


@contextmanager
def hearing_downloads(progress: Progress) -> Iterator[None]:
    """Within the block, tell `progress` of the process's downloads, which any step may start."""
    _LISTENERS.append(progress)
    try:
        yield
    finally:
        _LISTENERS.remove(progress)


def report_download(stage: str, done: int, total: int) -> None:
    """The `Progress` of a download."""
    _LISTENERS[-1](stage, done, total)
