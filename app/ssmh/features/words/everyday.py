"""How to read a picture-and-text model's cosines: beside everyday words, and by its own limits."""

from ssmh.arrays import Floats
from ssmh.features.networks.known import Limits, known_as

EVERYDAY_WORDS = """
person woman child family crowd face dog bird horse fish animal flower tree grass forest mountain
sea river beach snow sky sunset night field park street city house church bridge room office
restaurant table window wall food fruit drink car train boat sign book screen toy sport music party
holiday painting clothes light pattern rock wood
""".split()  # noqa: SIM905
"""Some pictures lie near every word. Taking these words' mean off a keyword evens that out."""
EVERYDAY_SHARE = 0.9
"""So much of the mean is taken off. On Corel5k's training photos, that adds .02 to a word's MAP."""

USUAL_LIMITS = Limits(2.3, 3.5)
"""For another network, in standard deviations of the everyday words' cosines above their mean.
These are SigLIP's, so measured."""


def keywords(meanings: Floats, everyday: Floats) -> Floats:
    """Short texts' vectors, (texts, features), less what they share with the `everyday` words'."""
    return (meanings - EVERYDAY_SHARE * everyday.mean(axis=0)) * meanings.any(axis=1, keepdims=True)


def limits_of(signature: str) -> Limits | None:
    """The limits that were measured for the text encoder with this signature, if any."""
    name, _, revision = signature.partition("@")
    network = known_as(name, revision)
    return network.limits if network else None
