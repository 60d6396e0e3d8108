"""What is known before the experiment: declared priors, or a posterior."""
