"""Pictures of designs, searches and comparisons. Matplotlib is imported only when one is drawn."""
