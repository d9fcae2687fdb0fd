"""Finding, checking and running the pretrained networks for pictures and for text."""
