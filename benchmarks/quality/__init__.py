"""Retrieval quality beside other methods, for docs/quality.md."""
