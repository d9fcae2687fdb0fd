"""Users' files as items or arrays: manifests, folders of pictures, array files, and the demo."""

from ssmh.datasets.dataset import Dataset, Problem, ReadOptions, label_matrix
from ssmh.datasets.demo import build_demo
from ssmh.datasets.export import write_manifest
from ssmh.datasets.reading import read_dataset

__all__ = [
    "Dataset",
    "Problem",
    "ReadOptions",
    "build_demo",
    "label_matrix",
    "read_dataset",
    "write_manifest",
]
