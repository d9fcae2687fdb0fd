"""Search, indexing, review and model changes, for the command line and the API alike."""

from ssmh.service.catalog import Catalog, has_collection, open_existing

__all__ = ["Catalog", "has_collection", "open_existing"]
