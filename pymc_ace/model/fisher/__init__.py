"""The Fisher information of a model's responses."""
