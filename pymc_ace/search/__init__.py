"""Approximate coordinate exchange. It sees an objective and a space, never a model."""
