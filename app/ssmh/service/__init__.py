"""Search, indexing, review and model changes, for the command line and the API alike."""

from ssmh.service.catalog import Catalog

__all__ = ["Catalog"]
