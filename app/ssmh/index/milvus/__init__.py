"""Items and codes in Milvus, for replicas that share only it and the model store."""

from ssmh.index.milvus.store import MilvusIndex

__all__ = ["MilvusIndex"]
