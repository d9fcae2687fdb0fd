"""Researchers' array files: MATLAB, NumPy and HDF5."""

from ssmh.datasets.arrays.reader import read_arrays

__all__ = ["read_arrays"]
