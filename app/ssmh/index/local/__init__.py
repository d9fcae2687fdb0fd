"""One machine: SQLite holds the items, and a FAISS index per modality is derived from it."""

from ssmh.index.local.database import DATABASE_NAME
from ssmh.index.local.store import LocalIndex, replace_store

__all__ = ["DATABASE_NAME", "LocalIndex", "replace_store"]
