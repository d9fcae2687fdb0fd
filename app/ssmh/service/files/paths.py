"""Where an item's file is."""

import os
from pathlib import Path

from ssmh.answers import Located
from ssmh.service.catalog import Catalog
from ssmh.service.files.originals import located


def path_of(catalog: Catalog, item_id: str) -> Path | None:
    """Return the absolute path of the item's file, if there is such an item and it has one."""
    stored = catalog.index.get(item_id)
    file = stored and located(stored.item, catalog.settings)
    return Path(file.path).absolute() if file else None


def fields_of(catalog: Catalog, item_id: str) -> Located:
    """Give the path as JSON can hold it: as text, and also as a URI if text cannot be exact."""
    if not (path := path_of(catalog, item_id)):
        return {}
    text = os.fsencode(path).decode(errors="replace")
    is_exact = text.encode() == os.fsencode(path)
    return {"path": text} if is_exact else {"path": text, "path_uri": path.as_uri()}
