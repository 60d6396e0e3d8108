from pymc_ace.space.domains import Levels, Simplex

__all__ = ["Levels", "Simplex"]
