"""Timing rivals in turns, so that a busy moment of the machine falls on all of them."""

import time
from collections.abc import Callable, Mapping

import numpy as np

TURN = 20


def medians(
    rivals: Mapping[str, Callable[[int], object]],
    count: int,
    turn: int = TURN,
    before: Mapping[str, Callable[[], object]] | None = None,
) -> dict[str, float]:
    """The median milliseconds of `rival(0)` to `rival(count - 1)`, after a turn to warm up.

    `before` holds untimed work that precedes each call of a rival.
    """
    times: dict[str, list[float]] = {name: [] for name in rivals}
    for start in (0, *range(0, count, turn)):
        for name, rival in rivals.items():
            for number in range(start, min(start + turn, count)):
                if before and name in before:
                    before[name]()
                times[name].append(seconds(rival, number))
    return {name: 1e3 * float(np.median(each[min(turn, count) :])) for name, each in times.items()}


def seconds(work: Callable[..., object], *arguments: object) -> float:
    started = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - started
