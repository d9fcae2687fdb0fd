"""Arrays in, codes out: the estimator and its two solvers."""

from ssmh.hashing.estimator import SSMH

__all__ = ["SSMH"]
