"""The HTTP API. It checks and translates requests, and leaves the work to the service layer."""
