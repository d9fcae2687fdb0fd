"""Multimodal discriminative binary embedding (Wang et al., 2016).

With items as rows, labels L and each modality's features X, it minimises the mean over the
modalities of ‖L - X P W‖² + β ‖X P - L D‖² + strength ‖W‖². A query's code is the sign of x P,
and that of an item with labels the sign of l D.
"""

from collections.abc import Iterator, Mapping
from itertools import islice
from typing import NamedTuple

import numpy as np

from ssmh.evaluation.methods.comparator import Encode, Method, Solve, Strengths
from ssmh.evaluation.methods.linear import Spectrum, project
from ssmh.evaluation.protocols import Labels, Part
from ssmh.hashing.arrays import Floats, present

BETA = 100.0  # β and the rule for stopping are those of the authors' code.
ROUNDS, LEAST_GAIN = 20, 0.01


class Moments:
    """The products XᵀX, XᵀL and LᵀL of one modality, with X on its principal axes."""

    def __init__(self, x: Floats, labels: Labels) -> None:
        spectrum, marks = Spectrum(x), labels[present(x)].astype(np.float64)
        self.axes, self.xx = spectrum.axes, spectrum.variances.astype(np.float64)[:, None]
        self.xl, self.ll = spectrum.rotated[present(x)].T @ marks, marks.T @ marks

    def distance(self, a: Floats, b: Floats) -> float:
        """‖X a - L b‖."""
        square = np.vdot(a, self.xx * a - 2 * self.xl @ b) + np.vdot(b, self.ll @ b)
        return max(float(square), 0) ** 0.5


class Round(NamedTuple):
    """The state after one round: D, (classes, bits), each modality's P and W, and the cost.

    P is on the modality's principal axes. The cost uses unsquared norms, as the authors' code does.
    """

    class_codes: Floats
    projections: dict[str, Floats]
    classifiers: dict[str, Floats]
    cost: float


def rounds(
    moments: Mapping[str, Moments], start: Mapping[str, Floats], strengths: Strengths
) -> Iterator[Round]:
    """Update D, W and P in turn, from each modality's first P, (width, bits)."""
    projections = {name: each.axes.T @ start[name] for name, each in moments.items()}
    inverse = np.linalg.pinv(sum(each.ll for each in moments.values()), hermitian=True)
    while True:
        codes = inverse @ sum(each.xl.T @ projections[name] for name, each in moments.items())
        classifiers, costs, identity = {}, [], np.eye(codes.shape[1])
        for name, each in moments.items():
            p, gamma = projections[name], strengths[name]
            w = np.linalg.solve(p.T @ (each.xx * p) + gamma * identity, p.T @ each.xl)
            targets = np.linalg.solve(w @ w.T + BETA * identity, w + BETA * codes.T).T
            p = each.xl @ targets / (each.xx + gamma)
            projections[name], classifiers[name] = p, w
            misfit = each.distance(p @ w, np.eye(len(codes))) + BETA * each.distance(p, codes)
            costs.append(misfit + gamma * np.linalg.norm(w))
        yield Round(codes, dict(projections), classifiers, float(np.mean(costs)))


def _prepare(items: Part, bits: int, rng: np.random.Generator) -> Solve:
    moments = {name: Moments(x, items.labels) for name, x in items.views.items()}
    start = {name: rng.random((x.shape[1], bits)) for name, x in items.views.items()}

    def solve(strengths: Strengths) -> Encode:
        before = np.inf
        for last in islice(rounds(moments, start, strengths), ROUNDS):
            if before - last.cost < LEAST_GAIN:
                break
            before = last.cost
        weights = {
            name: each.axes @ last.projections[name].astype("f4") for name, each in moments.items()
        }

        def encode(part: Part) -> Floats:
            values = project(part, weights)
            if (known := part.labelled).any():
                values[known] = part.labels[known] @ last.class_codes
            return values

        return encode

    return solve


METHOD = Method(
    "MDBE",
    "Wang et al. (2016), after its authors' code. In the paired protocol, an item with a visible "
    "label gets its code from the label alone.",
    _prepare,
    strength=0.1,
)
