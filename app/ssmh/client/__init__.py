"""`Client` and `AsyncClient` speak to a service. `ssmh.client.answers` has their answers' types."""

from ssmh.client.async_client import AsyncClient
from ssmh.client.client import Client

__all__ = ["AsyncClient", "Client"]
