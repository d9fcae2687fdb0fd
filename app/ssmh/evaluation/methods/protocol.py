"""What a method must offer to be compared.

It gets a `Part` of dense, centred features with a total variance of 1. A row of zeros is a modality
that the item lacks, or labels that are not visible.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from ssmh.evaluation.protocols import Part
from ssmh.hashing.arrays import Floats

Encode = Callable[[Part], Floats]
"""From items with some of the modalities to the values whose signs are the bits, (items, bits)."""
Strengths = Mapping[str, float]
"""The strength of the regularisation, by modality."""
Solve = Callable[[Strengths], Encode]


@dataclass(frozen=True)
class Method:
    """A hashing method to compare with.

    `prepare(items, bits, rng)` does the work that is the same for all strengths of regularisation.
    It returns a `Solve`, which takes the strengths and returns an `Encode`. The search for the best
    strengths starts from `strength`. `note` tells the reader how far the method follows its paper.
    """

    title: str
    note: str
    prepare: Callable[[Part, int, np.random.Generator], Solve]
    strength: float = 3.0
    needs_labels: bool = True
    uses_unlabelled: bool = False
    only_two_modalities: bool = False
    has_codes: bool = True
