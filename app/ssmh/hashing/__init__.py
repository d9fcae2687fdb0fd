"""Arrays in, codes out: the estimator and its two solvers."""

from ssmh.hashing.hasher import Hasher
from ssmh.hashing.solution import WordMatrix

__all__ = ["Hasher", "WordMatrix"]
