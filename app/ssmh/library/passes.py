"""The passes that follow a sync, and find out more about pictures that are already searchable."""

from collections.abc import Callable, Iterator

from ssmh.datasets.dataset import Note, Problem
from ssmh.errors import SSMHError
from ssmh.library import copies, places, text
from ssmh.service import Catalog

Pass = Callable[[Catalog], Iterator[tuple[int, int] | Problem]]
"""Works in short steps, and after each yields what is done and the total, or a picture's problem.

With nothing to do it yields nothing, and is cheap. It may be paused or dropped at any step, so it
keeps its progress in the store and holds no transaction across a step.
"""

PASSES: list[tuple[str, Pass]] = [
    ("Naming places", places.steps),
    ("Finding copies", copies.steps),
    ("Reading text", text.steps),
]


def later_steps(catalog: Catalog, problems: list[Problem]) -> Iterator[tuple[str, int, int]]:
    """Run every pass, and yield its progress. One that is refused does not stop the others."""
    for stage, steps in PASSES:
        try:
            for step in steps(catalog):
                if isinstance(step, Problem):
                    problems.append(step)
                else:
                    yield stage, *step
        except SSMHError as error:
            kind = Note if error.code == "missing_extra" else Problem
            problems.append(kind(stage, error.message))
