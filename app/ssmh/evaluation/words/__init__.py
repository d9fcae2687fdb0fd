"""Word search: the test items' tags and captions search for their pictures, indexed alone."""
