"""`Client` speaks to a running service. `ssmh.client.answers` has the types of its answers."""

from ssmh.client.client import Client

__all__ = ["Client"]
