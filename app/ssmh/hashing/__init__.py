"""Arrays in, codes out: the estimator and its two solvers."""

from ssmh.hashing.hasher import Hasher

__all__ = ["Hasher"]
