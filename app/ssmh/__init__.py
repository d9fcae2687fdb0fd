"""Cross-modal search from few labels."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ssmh.errors import SSMHError

if TYPE_CHECKING:
    from ssmh.client import AsyncClient, Client
    from ssmh.hashing.estimator import SSMH

__version__ = "0.2.0"
__all__ = ["SSMH", "AsyncClient", "Client", "SSMHError", "__version__"]

# Loaded on first use, so that `ssmh --help` does not wait for the numeric stack.
_LAZY = {"SSMH": "ssmh.hashing.estimator", "Client": "ssmh.client", "AsyncClient": "ssmh.client"}


def __getattr__(name: str) -> Any:
    if name in _LAZY:
        return getattr(import_module(_LAZY[name]), name)
    raise AttributeError(f"module 'ssmh' has no attribute {name!r}")
