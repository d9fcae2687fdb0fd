"""Measuring retrieval: tie-neutral MAP, the protocols, the experiment and its report."""

from ssmh.evaluation.metrics import Accuracy, accuracy
from ssmh.evaluation.protocols import PROTOCOLS, RANKINGS, Cell, Part, run_protocols

__all__ = ["PROTOCOLS", "RANKINGS", "Accuracy", "Cell", "Part", "accuracy", "run_protocols"]
