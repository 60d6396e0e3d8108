"""The losses, and the estimators that they share."""
