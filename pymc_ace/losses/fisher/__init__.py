"""Losses that rest on the Fisher information, and build no posteriors."""
