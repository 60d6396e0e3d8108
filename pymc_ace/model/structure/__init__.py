"""What makes a model cheaper than it looks: independent runs and random effects."""
