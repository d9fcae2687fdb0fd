"""The types of the client's answers, which `ssmh.answers` defines."""

from ssmh.answers import *  # noqa: F403
