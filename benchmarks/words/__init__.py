"""Searching by words through a real service, beside plain baselines, for docs/quality.md."""
