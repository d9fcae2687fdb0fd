"""Ready-made features, which pass through."""

from ssmh.features.base import Featurizer, FeaturizerState


class VectorFeaturizer(Featurizer):
    """Takes any finite vector of its width, whatever made it."""

    origins = None

    def __init__(self, modality: str, width: int) -> None:
        self.modality, self.width = modality, width

    def describe(self) -> str:
        return "ready-made features"

    def to_state(self) -> FeaturizerState:
        return {"type": "vectors", "modality": self.modality, "width": self.width}, {}
