"""The networks that have a short name, and all that ssmh knows about each."""

from typing import NamedTuple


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


class Network(NamedTuple):
    """A network as its makers publish it. Its features are the same whatever runs it."""

    repository: str
    checksum: str = ""  # How a `ModelSource`'s revision starts if a folder holds their files.
    is_built: bool = True  # Whether `towers` can write it as ONNX graphs.
    is_quantised: bool = False  # Whether 8-bit products were measured to keep its features.
    side: int | None = None  # Whole pictures are scaled to this, whatever its processor says.
    limits: Limits | None = None  # Chosen on Corel5k's training photos.


# 11 x 11 patches: under half the work of the model's usual 224 pixels, which matters on a CPU.
_DINOV2 = Network("facebook/dinov2-small", "ea32066982c2", side=154)
NETWORKS = {
    "dinov2": _DINOV2,
    "dinov2-int8": _DINOV2,
    "clip": Network("laion/CLIP-ViT-B-32-laion2B-s34B-b79K", is_built=False),
    "siglip": Network(
        "google/siglip-base-patch16-224",
        "6385354766e5",
        is_quantised=True,
        limits=Limits(0.055, 0.09),
    ),
    "siglip2": Network(
        "google/siglip2-base-patch16-224",
        "56a7ca0f2d12",
        is_quantised=True,
        limits=Limits(0.09, 0.125),
    ),
}
_MULTILINGUAL = "paraphrase-multilingual-MiniLM-L12-v2"
SENTENCE_ENCODERS = {
    "minilm": "Xenova/all-MiniLM-L6-v2",
    "multilingual": f"sentence-transformers/{_MULTILINGUAL}",
    _MULTILINGUAL: f"sentence-transformers/{_MULTILINGUAL}",
}


def known_as(name: str, revision: str) -> Network | None:
    """The network that a repository holds, or a folder with this checksum."""
    for network in NETWORKS.values():
        if name == network.repository or (revision and revision[:12] == network.checksum):
            return network
    return None
