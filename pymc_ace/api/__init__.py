"""The public functions, which wire the other parts together."""
