"""Switches for inference."""

SEARCHES = {}
ESTIMATES = {}
SWITCHES = []
