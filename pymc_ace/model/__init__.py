"""Read a PyMC model: its runs, inputs, priors or posterior, and responses."""
