"""Where a design may lie. This part knows nothing of models or losses."""

from pymc_ace.space.domains import Integers, Levels, Simplex

__all__ = ["Integers", "Levels", "Simplex"]
