"""The ways to work out simulated posteriors or information. `choice` picks one."""
