"""Measuring retrieval: tie-neutral MAP, the protocols, the experiment and its report."""

from ssmh.evaluation.protocols import PROTOCOLS, RANKINGS, Cell, Part, run_protocols
from ssmh.hashing.metrics import Accuracy, accuracy, mean_average_precision

__all__ = [
    "PROTOCOLS",
    "RANKINGS",
    "Accuracy",
    "Cell",
    "Part",
    "accuracy",
    "mean_average_precision",
    "run_protocols",
]
