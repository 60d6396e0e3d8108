"""Switches for the search, the space and the evaluation of graphs."""

# By name, functions that give the arguments of `optimize`.
SEARCHES = {}
# By name, functions that give the arguments of `evaluate`, and the exact loss.
ESTIMATES = {}

SWITCHES = []
