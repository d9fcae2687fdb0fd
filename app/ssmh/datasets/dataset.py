"""What every reader shares: its options, its problems, and the data set that it gives."""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ssmh.errors import InvalidInput
from ssmh.features import Matrix
from ssmh.items import IMAGE, TEXT, Input, Item, Vector, tidy_label

TRAIN, VALIDATION, TEST, DATABASE = "train", "validation", "test", "database"
UNKNOWN_CLASS = -1  # The class number that data sets give an unlabelled item.

Column: TypeAlias = Matrix | list[Input | None]
RowSelection = Sequence[int] | NDArray[np.integer] | NDArray[np.bool_]

_BLOCK_VALUES = 1 << 20  # Values in a dense block of rows: 4 MiB as float32.

_SPELLINGS = {
    TRAIN: "train training tr trn trainval restval",
    VALIDATION: "val valid validation validate dev",
    TEST: "test testing te tst query queries eval evaluation holdout",
    DATABASE: "database db retrieval retrieve gallery",
}
PARTS = {word: part for part, words in _SPELLINGS.items() for word in words.split()}

# Inside a longer name, `db`, `dev` or `gallery` is likelier to mean something else.
SPLIT_WORD = re.compile(
    r"(?<![a-z])(train(?:ing|val)?|val(?:id(?:ation)?)?|test(?:ing)?|query|database|dev(?=images))"
    r"(?:set)?(?=images|[^a-z]|$)"
)
PRECEDENCE = ("", DATABASE, TRAIN, TEST)
"""An item in several splits is in the last of them: a database often lists the others again."""


@dataclass(frozen=True)
class ReadOptions:
    """How to read a data set. What is left out is detected. A key names an array or a column."""

    encoding: str | None = None
    delimiter: str | None = None
    image_key: str | None = None
    text_key: str | None = None
    label_key: str | None = None
    exclude: tuple[str, ...] = ()  # Patterns of names or paths, in a folder of pictures.
    image_root: str | None = None  # The folder that a manifest's pictures are in.
    folder_labels: bool = False  # Dates, shard numbers and the like are labels too.
    no_manifest: bool = False  # A folder is plain pictures, whatever else it holds.

    def __post_init__(self) -> None:
        object.__setattr__(self, "exclude", tuple(self.exclude))  # JSON gives it back as a list.

    @property
    def without_labels(self) -> bool:
        """Whether `label_key` is "none", which reads the data without its labels."""
        return self.label_key == "none"

    @property
    def label_column(self) -> str | None:
        """The name that `label_key` gives, unless that is "none"."""
        return None if self.without_labels else self.label_key


DETECT = ReadOptions()


@dataclass
class Problem:
    """A row that was skipped, or a guess that was made."""

    where: str
    message: str

    def __str__(self) -> str:
        return f"{self.where}: {self.message}"


class Note(Problem):
    """A guess, or something left out on purpose: worth telling, but no sign of trouble."""


@dataclass
class Dataset:
    """Items stored by modality, with their labels, metadata and splits in parallel lists.

    A column is an (items, features) matrix, in which a row of zeros marks an absent input, or a
    list of inputs, in which None does. An item's split is "train", "test", "database" or "".
    """

    ids: list[str]
    columns: dict[str, Column]
    labels: list[tuple[str, ...]]
    metadata: list[dict[str, Any]]
    splits: list[str]
    problems: list[Problem] = field(default_factory=list)
    folder: Path | None = None  # Set if the data is a plain folder of pictures.
    layout: str = ""  # The name of the layout that the data was recognised as.

    def __len__(self) -> int:
        return len(self.ids)

    @classmethod
    def from_items(cls, items: Iterable[Item]) -> "Dataset":
        """Gather items into list columns, one for each modality. No item gets a split."""
        rows = list(items)
        names = sorted({name for item in rows for name in item.inputs}, key=modality_order)
        return cls(
            ids=[item.id for item in rows],
            columns={name: [item.inputs.get(name) for item in rows] for name in names},
            labels=[item.labels for item in rows],
            metadata=[item.metadata for item in rows],
            splits=[""] * len(rows),
        )

    def take(self, rows: RowSelection) -> "Dataset":
        """Return the items at these positions, or those that a boolean mask selects."""
        chosen = np.asarray(rows)
        chosen = np.flatnonzero(chosen) if chosen.dtype == bool else chosen.astype(np.intp)
        positions = chosen.tolist()

        def pick(values: list[Any]) -> list[Any]:
            return [values[row] for row in positions]

        return Dataset(
            ids=pick(self.ids),
            columns={
                name: pick(column) if isinstance(column, list) else _take_rows(column, chosen)
                for name, column in self.columns.items()
            },
            labels=pick(self.labels),
            metadata=pick(self.metadata),
            splits=pick(self.splits),
            problems=list(self.problems),
            folder=self.folder,
            layout=self.layout,
        )

    def training_part(self) -> "Dataset":
        """Return the items to train on.

        These are the items with no split, plus the training split or, if there is none, the
        database split.
        """
        wanted = ("", TRAIN if TRAIN in self.splits else DATABASE)
        rows = [row for row, split in enumerate(self.splits) if split in wanted]
        if len(rows) == len(self):
            return self
        if not rows:
            raise InvalidInput(
                "no_training_items",
                f"All {len(self):,} items are in the test split, so none is left to train on. "
                "Put some in the training split, or leave the split out.",
            )
        return self.take(rows)

    def items(self) -> Iterator[Item]:
        """Yield the items one at a time, so that a large matrix is never copied whole."""
        streams = {name: _inputs(column) for name, column in self.columns.items()}
        for item_id, labels, metadata in zip(self.ids, self.labels, self.metadata, strict=True):
            inputs = {name: next(stream) for name, stream in streams.items()}
            present = {name: value for name, value in inputs.items() if value is not None}
            yield Item(item_id, present, labels, metadata)


def label_matrix(
    labels: Sequence[Sequence[str]], classes: Sequence[str] | None = None
) -> tuple[NDArray[np.uint8], list[str]]:
    """Return multi-hot labels, (items, classes), and the class of each column.

    Labels outside `classes` are ignored. By default the classes are all labels, in natural order.
    """
    if classes is None:
        classes = sorted({name for names in labels for name in names}, key=natural_order)
    columns = {name: column for column, name in enumerate(classes)}
    matrix = np.zeros((len(labels), len(classes)), np.uint8)
    for row, names in enumerate(labels):
        for name in names:
            if name in columns:
                matrix[row, columns[name]] = 1
    return matrix, list(classes)


def tidy_labels(names: Iterable[str]) -> tuple[str, ...]:
    """Normalise the spaces and accents of labels, and drop empty and repeated ones."""
    return tuple(dict.fromkeys(filter(None, map(tidy_label, names))))


def split_in(name: str) -> str:
    """The split that a file's or a folder's name mentions, as `captions_val2017` does, or ""."""
    found = SPLIT_WORD.search(name.lower())
    return split_of(found[1] if found else name) or ""


@lru_cache(maxsize=1024)
def split_of(spelling: str) -> str | None:
    """Return the split that a word means: "" for a blank, and None for an unknown word."""
    word = "".join(filter(str.isalpha, unicodedata.normalize("NFKC", spelling))).casefold()
    if not spelling.strip():
        return ""
    part = PARTS.get(word.removesuffix("set"))
    # Validation items are held out of training, which is all that the test split means here.
    return TEST if part == VALIDATION else part


def natural_order(name: str) -> tuple[list[tuple[int, str]], str]:
    """A sort key that puts "2" before "10"."""
    parts = re.split(r"([0-9]+)", name.casefold())
    numbers = (part.lstrip("0") for part in parts[1::2])
    key = [(0, part) for part in parts]
    key[1::2] = [(len(number), number) for number in numbers]
    return key, name


def modality_order(name: str) -> tuple[bool, bool, object]:
    """A sort key that puts the image modality first and the text modality second."""
    return name != IMAGE, name != TEXT, natural_order(name)


def first_few(names: Sequence[str], shown: int) -> str:
    """List the first names for a message, and count the rest."""
    more = f" and {len(names) - shown:,} more" if len(names) > shown else ""
    return ", ".join(names[:shown]) + more


def row_blocks(matrix: Any) -> Iterator[slice]:
    """Ranges of rows that are small enough to be held densely."""
    rows, width = matrix.shape
    step = max(1, _BLOCK_VALUES // max(1, width))
    for start in range(0, rows, step):
        yield slice(start, min(start + step, rows))


def dense(matrix: Any) -> NDArray[Any]:
    """Return a sparse matrix as a NumPy array, and any other as it is."""
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def _take_rows(matrix: Matrix, rows: NDArray[np.intp]) -> Matrix:
    # A split is one run of rows, and a slice of a dense matrix costs no memory.
    if len(rows) and 0 <= rows[0] <= rows[-1] < matrix.shape[0] and (np.diff(rows) == 1).all():
        return matrix[rows[0] : rows[-1] + 1]
    return matrix[rows]


def _inputs(column: Column) -> Iterator[Input | None]:
    if isinstance(column, list):
        yield from column
        return
    for rows in row_blocks(column):
        block = dense(column[rows])
        filled = np.count_nonzero(block, axis=1).tolist()
        for values, count in zip(block, filled, strict=True):
            yield Vector(values) if count else None
