"""Reading large files a piece at a time."""
