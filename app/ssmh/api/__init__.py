"""The HTTP edge: it checks and translates, and leaves the work to the service layer."""
