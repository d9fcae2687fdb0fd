"""The default solver: a file for each stage, from kernel features to bits."""
