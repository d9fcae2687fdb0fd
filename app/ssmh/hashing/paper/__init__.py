"""The published algorithm, as it was published."""
