"""Users' files as items or arrays: manifests, folders of pictures, array files, and the demo."""

from ssmh.datasets.dataset import Dataset, Problem, label_matrix
from ssmh.datasets.options import ReadOptions
from ssmh.datasets.reading import read_dataset

__all__ = ["Dataset", "Problem", "ReadOptions", "label_matrix", "read_dataset"]
