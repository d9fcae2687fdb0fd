"""The two solvers' costs at the paper's size."""

import timeit
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.sparse import csr_array
from threadpoolctl import threadpool_limits

from benchmarks.markdown import table
from benchmarks.quality.data import mirflickr
from benchmarks.quality.trials import BITS
from ssmh import SSMH

SOLVERS = ("closed-form", "paper")
SHARE = 0.1


def speed() -> str:
    items = mirflickr(width=512, noise=8)
    items = replace(items, views={**items.views, "text": csr_array(items.views["text"])})
    visible = items.reveal(SHARE, seed=0)
    models = [SSMH(BITS, solver=solver) for solver in SOLVERS]
    seconds = [timeit.timeit(partial(m.fit, items.views, *visible), number=1) for m in models]
    rows = [_row(f"training with {SHARE:.0%} labels", seconds, "{:.1f} s")]
    for name, query in (("image", "an image's features"), ("text", "a set of tags")):
        micros = [_encoding_seconds(model, {name: items.views[name][:1]}) * 1e6 for model in models]
        rows.append(_row(f"encoding {query}", micros, "{:.0f} µs"))
    return table(["work", *SOLVERS, "paper / closed-form"], rows)


def _encoding_seconds(model: SSMH, query: dict[str, object]) -> float:
    with threadpool_limits(1):
        return np.median(timeit.repeat(partial(model.represent, query), number=1, repeat=1000))


def _row(work: str, costs: list[float], form: str) -> list[str]:
    return [work, *map(form.format, costs), f"{costs[1] / costs[0]:.1f}"]
