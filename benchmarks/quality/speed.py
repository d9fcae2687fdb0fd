"""The two solvers' costs at the paper's size."""

import timeit
from functools import partial

import numpy as np
from scipy.io import loadmat
from scipy.sparse import csr_array
from threadpoolctl import threadpool_limits

from benchmarks.markdown import table
from benchmarks.quality.data import locate
from benchmarks.quality.trials import BITS
from ssmh import SSMH
from ssmh.evaluation import Part

SOLVERS = ("closed-form", "paper")
SHARE = 0.1


def speed() -> str:
    items = _mirflickr()
    visible = items.reveal(SHARE, seed=0)
    models = [SSMH(BITS, solver=solver) for solver in SOLVERS]
    seconds = [timeit.timeit(partial(m.fit, items.views, *visible), number=1) for m in models]
    rows = [_row(f"training with {SHARE:.0%} labels", seconds, "{:.1f} s")]
    for name, query in (("image", "an image's features"), ("text", "a set of tags")):
        micros = [_encoding_seconds(model, {name: items.views[name][:1]}) * 1e6 for model in models]
        rows.append(_row(f"encoding {query}", micros, "{:.0f} µs"))
    return table(["work", *SOLVERS, "paper / closed-form"], rows)


def _mirflickr() -> Part:
    """Its real tags and labels, with image features made up from the labels: for timing only."""
    tags = loadmat(locate("mirflickr25k/mirflickr25k-yall.mat"))["YAll"]
    labels = loadmat(locate("mirflickr25k/mirflickr25k-lall.mat"))["LAll"].astype(np.uint8)
    rng = np.random.default_rng(0)
    image = labels @ rng.normal(size=(labels.shape[1], 512)) + rng.normal(0, 8, (len(labels), 512))
    return Part({"image": image.astype(np.float32), "text": csr_array(tags, dtype="f4")}, labels)


def _encoding_seconds(model: SSMH, query: dict[str, object]) -> float:
    with threadpool_limits(1):
        return np.median(timeit.repeat(partial(model.represent, query), number=1, repeat=1000))


def _row(work: str, costs: list[float], form: str) -> list[str]:
    return [work, *map(form.format, costs), f"{costs[1] / costs[0]:.1f}"]
