"""What a collection remembers of its models: which were active, which is held, how they scored."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from pathlib import Path

from ssmh.answers import Comparison
from ssmh.locks import locked
from ssmh.seals import read_record, write_record
from ssmh.service.supervision.tasks import tasks_folder
from ssmh.settings import Settings


@dataclass
class History:
    """The content of `history.json`. The names of the fields are a stored format."""

    replaced: list[str] = field(default_factory=list)  # Once active, the latest first.
    held: str | None = None  # While this model is active, no automatic training replaces it.
    comparison: Comparison | None = None  # From the last retraining.


def read_history(settings: Settings) -> History:
    """Read the collection's history, which is empty until its model first changes."""
    stored = read_record(_path(settings), dict) or {}
    return History(**{f.name: stored[f.name] for f in fields(History) if f.name in stored})


@contextmanager
def changing_history(settings: Settings) -> Iterator[History]:
    """Yield the history, and then write it back, with no other change in between."""
    with locked(_path(settings).with_suffix(".lock")):
        yield (history := read_history(settings))
        write_record(_path(settings), history)


def _path(settings: Settings) -> Path:
    # Only tasks change models, and every process of a collection shares their folder.
    return tasks_folder(settings) / "history.json"
