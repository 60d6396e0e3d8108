"""The observed variables: their samplers, densities and means."""
