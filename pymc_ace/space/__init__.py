"""Where a design may lie. This part knows nothing of models or losses.

A search sees a design as a flat vector `x`, whose elements are its coordinates. `parse.py` reads
the user's `domains` into a `Space`. Start with `space.py`, and its two halves, `box.py` and
`indexing.py`.
"""

from pymc_ace.space.domains import Integers, Levels, Simplex

__all__ = ["Integers", "Levels", "Simplex"]
