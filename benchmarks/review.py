"""What a label is worth when the review queue chooses the item, beside random picks.

Half of each data set starts with no labels. Each round gives the chosen items their true labels
and trains again. The figure is precision@50 of searching with each item for the others.
"""

import argparse
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np
from scipy import sparse
from sklearn.preprocessing import normalize
from threadpoolctl import threadpool_limits

from benchmarks.markdown import figure, table
from benchmarks.quality.data import FILES, load
from ssmh import SSMH
from ssmh.arrays import Floats, Mask
from ssmh.evaluation import Part, accuracy
from ssmh.evaluation.protocols import Labels
from ssmh.hashing.arrays import Rows
from ssmh.service.searching.review import choose

BUDGETS = (50, 100, 250, 500)
ONE_GO = 250
PAGE = 20
DEPTH = 50

Strategy = Callable[..., Rows]


def at_random(
    embeddings: Floats, probabilities: Floats, labelled: Floats, k: int, seed: int
) -> Rows:
    return np.random.default_rng([seed, len(labelled)]).permutation(len(embeddings))[:k]


STRATEGIES: dict[str, Strategy] = {"random": at_random, "review queue": choose}


class Collection:
    """Items whose labels are revealed bit by bit, and the model that was last trained on them."""

    def __init__(self, items: Part, labeled: Mask, seed: int) -> None:
        self.items, self.labeled, self.seed = items, labeled, seed
        self.classes = items.labels[labeled].any(axis=0)
        self.model = SSMH(random_state=seed).fit(items.views, self._known(items, labeled))
        self.embeddings = self.model.embed(items.views, self._known(items, labeled))
        self.probabilities = self.model.predict_labels(items.views)

    def label(self, strategy: Strategy, total: int) -> "Collection":
        """Label up to `total` items, a page at a time as a person would, and train again."""
        labeled, embeddings = self.labeled.copy(), self.embeddings.copy()
        while wanted := min(PAGE, total - int(labeled.sum())):
            rest = np.flatnonzero(~labeled)
            asked = embeddings[rest], self.probabilities[rest], embeddings[labeled]
            page = rest[strategy(*asked, wanted, seed=self.seed)]
            labeled[page] = True
            # The service encodes an item again as soon as its labels change.
            part = self.items.take(page)
            embeddings[page] = self.model.embed(part.views, self._known(part, labeled[page]))
        return Collection(self.items, labeled, self.seed)

    def precision(self) -> float:
        vectors, labels = normalize(self.embeddings), self.items.labels  # As `/similar` ranks.
        own = np.arange(len(labels))
        return accuracy(vectors, vectors, labels, labels, own_rows=own, k=DEPTH).precision_at_k

    def _known(self, part: Part, labeled: Mask) -> Labels | None:
        """The revealed labels, of the classes that the model knows."""
        return part.labels[:, self.classes] * labeled[:, None] if self.classes.any() else None


def half(data: str, first_row: int) -> Part:
    split = load(data)
    views = {}
    for name, view in split.train.views.items():
        stack = sparse.vstack if sparse.issparse(view) else np.vstack
        views[name] = stack([view, split.test.views[name]])
    whole = Part(views, np.vstack([split.train.labels, split.test.labels]))
    return whole.take(np.arange(first_row, len(whole.labels), 2))


def measure(data: str, first_row: int, seed: int) -> list[list[float]]:
    """For each strategy: the precision with no labels, after each round, and after one go."""
    items = half(data, first_row)
    start = Collection(items, np.zeros(len(items.labels), bool), seed)
    curves = []
    for strategy in STRATEGIES.values():
        stages = [start]
        for budget in BUDGETS:
            stages.append(stages[-1].label(strategy, budget))
        curves.append([stage.precision() for stage in (*stages, start.label(strategy, ONE_GO))])
    return curves


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.review", description=__doc__)
    parser.add_argument("--data", nargs="+", choices=FILES, default=list(FILES))
    parser.add_argument("--odd", action="store_true", help="use the rows kept for development")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--jobs", type=int, help="processes (default: one for each core)")
    flags = parser.parse_args()

    with ProcessPoolExecutor(flags.jobs, initializer=threadpool_limits, initargs=(1,)) as pool:
        runs = {
            (data, seed): pool.submit(measure, data, int(flags.odd), seed)
            for data, seed in product(flags.data, range(flags.seeds))
        }
    rows = []
    for data in flags.data:
        curves = np.array([runs[data, seed].result() for seed in range(flags.seeds)])
        for name, by_seed in zip(STRATEGIES, curves.swapaxes(0, 1), strict=True):
            spreads = by_seed.std(axis=0, ddof=int(flags.seeds > 1))
            cells = zip(by_seed.mean(axis=0), spreads, strict=True)
            rows.append([data, name, *(f"{figure(mean)} ±{figure(sd)}" for mean, sd in cells)])
    header = ["data", "picks", "no labels", *map(str, BUDGETS), f"{ONE_GO} in one go"]
    print(f"{table(header, rows)}\n\nSeeds: {flags.seeds}.")


if __name__ == "__main__":
    main()
