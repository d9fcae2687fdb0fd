"""Tags and captions: their spelling, their features, and what a query asks of them."""
