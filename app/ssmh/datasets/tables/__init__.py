"""Columns, rows and cells, shared by every layout that is a table or a list of records."""
