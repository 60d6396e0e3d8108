"""Test samplers against log-densities, each time a model is bound."""
