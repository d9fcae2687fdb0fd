"""An array in a file: its shape is known at once, and its values are loaded when wanted."""

import os
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

from scipy import sparse
from scipy.io.matlab import MatReadError

from ssmh.errors import InvalidInput, Malformed, SSMHError, TooLarge

# More cells than this hold something for each item, not a matrix for each modality.
MAX_VIEWS = 256
_BYTES_PER_ROW = 250  # Roughly the memory of an item's id, labels and metadata.

_PARSER_FAULTS = (
    *(OSError, EOFError, ValueError, TypeError, LookupError, RuntimeError, ArithmeticError),
    *(SyntaxError, AttributeError, UnboundLocalError, BadZipFile, MatReadError, zlib.error),
)


@dataclass(frozen=True)
class StoredArray:
    """One entry of an array file.

    An entry without a `loader` cannot be read. `refusal` says why, in case the entry is needed.
    """

    key: str
    file: Path
    shape: tuple[int, ...] = ()
    loader: Callable[[], Any] | None = None
    is_sparse: bool = False
    refusal: str = "holds no plain array. Save it as a numeric matrix"

    @property
    def where(self) -> str:
        """The key and the file's name, for messages."""
        return f"{self.key} in {self.file.name}"

    @property
    def matrix_shape(self) -> tuple[int, int]:
        """Its shape as a matrix: a vector is one column, and extra axes of length 1 are dropped."""
        if self.loader is None:
            raise InvalidInput("unreadable_array", f"{self.where} {self.refusal}.")
        shape = self.shape if len(self.shape) <= 2 else tuple(n for n in self.shape if n != 1)
        if len(shape) > 2:
            raise InvalidInput(
                "wrong_dimension",
                f"{self.where} is {self.describe()}, but features and labels have two axes. "
                "If these are pixels, save them as picture files and list those in a manifest.",
            )
        rows, columns, *_ = (*shape, 1, 1)
        # A file of a few bytes can claim any shape, so this comes before anything is allocated.
        needed = _BYTES_PER_ROW * max(rows, columns) + (0 if self.is_sparse else rows * columns)
        if needed > _memory_bytes():
            raise _too_large(f"{self.where} is {self.describe()}, which")
        return rows, columns

    def describe(self) -> str:
        """Its shape for messages, such as "10 x 5"."""
        return " x ".join(map(str, self.shape)) if self.loader and self.shape else "not an array"

    def load(self, *, transposed: bool) -> Any:
        """Load the values as a two-dimensional NumPy or CSR array."""
        shape = self.matrix_shape
        assert self.loader is not None
        with parsing(self.file):
            values = self.loader()
            if not sparse.issparse(values):
                return values.reshape(shape).T if transposed else values.reshape(shape)
            if hasattr(values, "check_format"):
                values.check_format()  # SciPy trusts indices, and a damaged one would crash it.
                if (values.indptr[1:] < values.indptr[:-1]).any():  # Unchecked if it seems empty.
                    raise ValueError("the index pointers of a sparse array decrease")
            return sparse.csr_array(values.T if transposed else values)


def already_loaded(key: str, file: Path, values: Any) -> StoredArray:
    """An entry whose values had to be loaded in order to list it."""
    return StoredArray(key, file, values.shape, lambda: values, sparse.issparse(values))


@contextmanager
def parsing(file: Path) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into one clear error."""
    try:
        yield
    except SSMHError:
        raise
    except MemoryError:
        raise _too_large(f"{file.name} holds an array that") from None
    except _PARSER_FAULTS as error:
        raise Malformed(
            "unreadable_file",
            f"{file} cannot be read as a MATLAB, NumPy or HDF5 file ({str(error)[:200]}). "
            "It may be damaged or cut off: copy or save it again.",
        ) from error


def _too_large(subject: str) -> TooLarge:
    return TooLarge(
        "too_large",
        f"{subject} does not fit in this machine's {_memory_bytes() / 2**30:.0f} GiB of memory. "
        "Split it into several files.",
    )


def _memory_bytes() -> int:
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
