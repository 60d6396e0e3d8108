"""Score: from posteriors to numbers, whichever method of inference made them."""
