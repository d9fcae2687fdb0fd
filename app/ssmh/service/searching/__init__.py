"""From an input to hits: encoding a query, what the index is asked, and what to label next."""
