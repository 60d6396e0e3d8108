"""Classical designs, in the user's units, to start a search from and to compare with."""

from pymc_ace.designs.composite import central_composite
from pymc_ace.designs.factorial import full_factorial
from pymc_ace.designs.fractional import fractional_factorial
from pymc_ace.designs.hypercube import latin_hypercube
from pymc_ace.designs.poisson import minimally_supported_poisson

__all__ = [
    "central_composite",
    "fractional_factorial",
    "full_factorial",
    "latin_hypercube",
    "minimally_supported_poisson",
]
