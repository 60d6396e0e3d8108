"""From a PyMC model to batched array functions. No other part touches a graph."""
