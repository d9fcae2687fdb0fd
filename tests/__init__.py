"""A package, so that shared test code is not shadowed by a dependency that ships `tests`."""
