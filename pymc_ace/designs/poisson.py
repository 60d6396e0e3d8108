"""The closed-form minimally supported design for Poisson regression.

With q factors, the q + 1 runs are

    xᵢ = c − 2 eᵢ / E(βᵢ)  for i = 1, …, q,    and c itself,

where eᵢ is the ith unit vector, and the corner c has factor i at its upper bound if E(βᵢ) > 0, and
at its lower bound otherwise. Woods et al. compare with it in their log-linear example, and credit
the construction to Russell et al. (2009).
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_ace.designs._checks import check_size
from pymc_ace.designs._factors import Factor, FactorSet


def minimally_supported_poisson(
    space: Mapping[str, Any], slopes: ArrayLike, *, columns: Mapping[str, int] | None = None
) -> dict[str, np.ndarray]:
    """Build the pseudo-Bayesian D-optimal Poisson design with one run per parameter.

    The model is ``log(mean) = intercept + x @ slopes``. The last run is at the corner where
    the linear predictor has its highest prior mean. Each other run moves one factor away from
    that corner, by ``2 / abs(slope)``.

    Parameters
    ----------
    space
        Maps ``pm.Data`` names to ranges, as in ``ace.optimize``. A factor given as ``Levels``
        must have the setting that the design needs.
    slopes
        The prior mean of each factor's slope, in order, per unit of the factor. Each must
        satisfy ``abs(slope) * (upper - lower) >= 2``.
    columns
        The number of columns of each matrix input that has one range for all of them.

    Returns
    -------
    dict
        An array for each input, with runs on axis 0: one run more than there are factors.

    Examples
    --------
    >>> minimally_supported_poisson({"dose": (0, 10), "ph": (4, 8)}, [0.5, -1])
    {'dose': array([ 6., 10., 10.]), 'ph': array([4., 6., 4.])}
    """
    layout = FactorSet(space, columns)
    n_runs = len(layout.factors) + 1
    check_size(n_runs, layout.n_columns, "Use fewer factors.")
    means = _read_slopes(slopes, layout.factors)
    settings = []
    for run, (factor, slope) in enumerate(zip(layout.factors, means, strict=True)):
        width = factor.upper - factor.lower
        if abs(slope) * width < 2 - 1e-12:  # rounding must not refuse the boundary case
            raise ValueError(
                f"The closed form needs |slope| * (upper - lower) >= 2, but {factor.name} has "
                f"slope {slope:g} over a range of {width:g}, which gives {abs(slope) * width:g}. "
                "Widen the range, or use ace.optimize with loss='d'."
            )
        corner = factor.upper if slope > 0 else factor.lower
        column = np.full(n_runs, corner)
        column[run] = np.clip(corner - 2 / slope, factor.lower, factor.upper)
        settings.append(factor.match_levels(column, "Give it a range, or use ace.optimize."))
    return layout.assemble(settings)


def _read_slopes(slopes: ArrayLike, factors: list[Factor]) -> np.ndarray:
    malformed = ValueError(
        f"slopes must list one finite number for each of {', '.join(f.name for f in factors)}, "
        f"in that order and without the intercept, got {slopes!r}."
    )
    try:
        means = np.atleast_1d(np.asarray(slopes, dtype=float))
    except (TypeError, ValueError):
        raise malformed from None
    if means.shape != (len(factors),) or not np.isfinite(means).all():
        raise malformed
    return means
