"""Finding rows that are copies of each other."""

from hashlib import blake2b
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from ssmh.hashing.arrays import Rows


def fingerprints(matrix: Any) -> NDArray[np.uint64]:
    """A 64-bit hash of each row of a dense or sparse matrix, (rows,). Equal rows share one."""
    if isinstance(matrix, np.ndarray):
        contents = ((row + 0).tobytes() for row in matrix)  # The sum makes -0 a plain 0.
    else:
        tidy = csr_array(matrix, copy=True)
        tidy.sum_duplicates()
        tidy.eliminate_zeros()
        columns = tidy.indices.astype(np.int64)
        spans = (slice(*ends) for ends in pairwise(tidy.indptr))
        contents = (columns[span].tobytes() + tidy.data[span].tobytes() for span in spans)
    return np.frombuffer(b"".join(blake2b(row, digest_size=8).digest() for row in contents), "u8")


def first_copies(*columns: NDArray[np.uint64]) -> Rows:
    """For each item, the first one that has the same fingerprint in every column."""
    joined = columns[0] if len(columns) == 1 else fingerprints(np.column_stack(columns))
    _, firsts, groups = np.unique(joined, return_index=True, return_inverse=True)
    return firsts[groups]
