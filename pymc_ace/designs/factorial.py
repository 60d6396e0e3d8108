"""Full factorial designs."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from pymc_ace.designs._checks import check_count, check_size
from pymc_ace.designs._factors import FactorSet


def full_factorial(
    space: Mapping[str, Any], *, levels: int = 2, columns: Mapping[str, int] | None = None
) -> dict[str, np.ndarray]:
    """Build the design that has every combination of settings once.

    Parameters
    ----------
    space
        Maps ``pm.Data`` names to ranges, as in ``ace.optimize``. A factor given as ``Levels``
        takes all of its levels.
    levels
        The number of equally spaced settings, bounds included, of each factor given as a range.
    columns
        The number of columns of each matrix input that has one range for all of them.

    Returns
    -------
    dict
        An array for each input, with runs on axis 0. The first factor changes slowest.

    Examples
    --------
    >>> full_factorial({"time": (10, 30), "dose": (0, 1)})
    {'time': array([10., 10., 30., 30.]), 'dose': array([0., 1., 0., 1.])}
    """
    layout = FactorSet(space, columns)
    levels = check_count("levels", levels, 2)
    check_size(
        math.prod(len(factor.levels) if factor.levels else levels for factor in layout.factors),
        layout.n_columns,
        "Use fewer levels, fractional_factorial or latin_hypercube.",
    )
    axes = [
        np.array(factor.levels) if factor.levels else factor.decode(np.linspace(-1, 1, levels))
        for factor in layout.factors
    ]
    return layout.assemble([grid.ravel() for grid in np.meshgrid(*axes, indexing="ij")])
