"""Central composite designs.

In coded units, a design in k factors has a cube of F runs at ±1, 2k axial runs at ±α on each axis,
and some runs at the centre: N runs in all. It is

    rotatable    where  α = F^(1/4),
    orthogonal   where  α² = (√(F N) − F) / 2.
"""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, Literal

import numpy as np

from pymc_ace.designs._checks import check_count, check_size
from pymc_ace.designs._factors import FactorSet
from pymc_ace.designs._generators import Fraction, parse_generators


def central_composite(
    space: Mapping[str, Any],
    *,
    alpha: Literal["orthogonal", "rotatable", "face"] | float = "orthogonal",
    center_runs: int = 2,
    generators: str | None = None,
    columns: Mapping[str, int] | None = None,
) -> dict[str, np.ndarray]:
    """Build a central composite design that just fits inside the bounds.

    Parameters
    ----------
    space
        Maps ``pm.Data`` names to ranges, as in ``ace.optimize``. A factor given as ``Levels``
        must have every setting that the design needs.
    alpha
        How far the axial runs are from the centre, in half-widths of the cube.
        ``"orthogonal"`` makes a linear model's estimates of the quadratic effects uncorrelated,
        ``"rotatable"`` makes its prediction variance depend only on the distance from the
        centre, and ``"face"`` is 1. Above 1, the axial runs lie on the bounds and the cube
        shrinks.
    center_runs
        The number of runs at the centre.
    generators
        Makes the cube a fraction, written as for `fractional_factorial`. It needs resolution V
        for the design to be orthogonal or rotatable.
    columns
        The number of columns of each matrix input that has one range for all of them.

    Returns
    -------
    dict
        An array for each input, with runs on axis 0: the cube, the high axial runs, the low
        axial runs, then the centre.

    Examples
    --------
    >>> central_composite({"X": (-1.2872, 1.2872)}, columns={"X": 3})["X"].shape
    (16, 3)
    """
    layout = FactorSet(space, columns)
    center_runs = check_count("center_runs", center_runs, 0)
    n_factors = len(layout.factors)
    if generators is None:
        cube = Fraction.full(n_factors)
    else:
        cube = parse_generators(generators, [factor.name for factor in layout.factors])
    n_runs = cube.n_runs + 2 * n_factors + center_runs
    check_size(n_runs, layout.n_columns, "Use fewer center_runs, or generators for a smaller cube.")

    distance = _axial_distance(alpha, cube.n_runs, n_runs)
    axial = distance * np.eye(n_factors)
    coded = np.vstack([cube.coded(), axial, -axial, np.zeros((center_runs, n_factors))])
    coded /= max(distance, 1.0)  # so that the outermost runs lie on the bounds
    if distance == 1:
        cure = "Give it a range, or add that level."
    else:
        cure = "Give it a range, or use alpha='face', which needs only the ends and the middle."
    settings = [
        factor.match_levels(factor.decode(column), cure)
        for factor, column in zip(layout.factors, coded.T, strict=True)
    ]
    return layout.assemble(settings)


def _axial_distance(alpha: object, cube_runs: int, n_runs: int) -> float:
    named = {
        "orthogonal": math.sqrt((math.sqrt(cube_runs * n_runs) - cube_runs) / 2),
        "rotatable": cube_runs**0.25,
        "face": 1.0,
    }
    if isinstance(alpha, str) and alpha in named:
        return named[alpha]
    if isinstance(alpha, Real) and 0 < float(alpha) < math.inf:
        return float(alpha)
    raise ValueError(f"alpha must be a positive number or one of {list(named)}, got {alpha!r}.")
