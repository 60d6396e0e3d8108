"""The same study at another size.

`layout.py` decides which groups and runs to copy. `dimensions.py` finds those in a PyMC model, and
`graph.py` resizes it. `frame.py` does the same for a Bambi model's data frame.
"""
