"""Run sheets, out and in."""
