"""How to read a picture-and-text model's cosines: beside everyday words, and by its own limits."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

EVERYDAY_WORDS = """
person woman child family crowd face dog bird horse fish animal flower tree grass forest mountain
sea river beach snow sky sunset night field park street city house church bridge room office
restaurant table window wall food fruit drink car train boat sign book screen toy sport music party
holiday painting clothes light pattern rock wood
""".split()  # noqa: SIM905
"""Some pictures lie near every word. Taking these words' mean off a keyword evens that out."""
EVERYDAY_SHARE = 0.9
"""So much of the mean is taken off. On Corel5k's training photos, that adds .02 to a word's MAP."""


class Limits(NamedTuple):
    """Two cosines between a text and pictures.

    A collection shows a text if its best pictures reach `present` on average. A picture that
    reaches `sure` shows it, even if no other does.
    """

    present: float
    sure: float

    def doubting(self) -> "Limits":
        """The limits for a word that is also a name. Any name fits some pictures a little."""
        return self._replace(present=(self.present + self.sure) / 2)


NETWORK_LIMITS = {"google/siglip-base-patch16-224": Limits(0.055, 0.09)}
"""By the network's name. Chosen on Corel5k's training photos."""
USUAL_LIMITS = Limits(2.3, 3.5)
"""For another network, in standard deviations of the everyday words' cosines above their mean.
These are SigLIP's, so measured."""


def keywords(meanings: NDArray[np.float32], everyday: NDArray[np.float32]) -> NDArray[np.float32]:
    """Short texts' vectors, (texts, features), less what they share with the `everyday` words'."""
    return (meanings - EVERYDAY_SHARE * everyday.mean(axis=0)) * meanings.any(axis=1, keepdims=True)


def limits_of(signature: str) -> Limits | None:
    """The limits that were measured for the text encoder with this signature, if any."""
    return NETWORK_LIMITS.get(signature.partition("@")[0])
