"""Copies of a collection: in a zip file, or on another back end."""
