"""Run a PyTensor graph on many draws at once. It knows operations, never a model."""
