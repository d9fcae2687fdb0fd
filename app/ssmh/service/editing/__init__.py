"""Storing, reading, changing and deleting items, with no edit lost."""
