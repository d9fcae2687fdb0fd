"""The readers of the files that list items. `kinds` chooses among them."""
