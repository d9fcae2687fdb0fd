"""A folder of photos over time: listing it, bringing the items in line with it, following it."""

from ssmh.library.listing import Library
from ssmh.library.syncing import Sync

__all__ = ["Library", "Sync"]
