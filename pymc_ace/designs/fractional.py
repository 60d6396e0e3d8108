"""Regular two-level fractional factorial designs."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pymc_ace.designs._checks import check_count, check_size
from pymc_ace.designs._factors import FactorSet
from pymc_ace.designs._generators import parse_generators
from pymc_ace.designs._resolution import best_fraction

MAX_SEARCH_RUNS = 4096  # the search for generators counts words for every possible product


def fractional_factorial(
    space: Mapping[str, Any],
    generators: str | None = None,
    *,
    n_runs: int | None = None,
    columns: Mapping[str, int] | None = None,
) -> dict[str, np.ndarray]:
    """Build a regular two-level fraction, from its generators or its number of runs.

    Parameters
    ----------
    space
        Maps ``pm.Data`` names to ranges, as in ``ace.optimize``. Each factor is set to its two
        bounds, or to the lowest and highest of its ``Levels``.
    generators
        One word for each factor, in order. A single letter is a base factor, several letters are
        a product of base factors, and a leading minus reverses the sign: ``"a b -ab"``.
    n_runs
        In place of `generators`: a power of two above the number of factors, at most 4,096. Up
        to 256 runs, the fraction has the highest resolution possible. Above that it is the
        highest that a greedy search finds.
    columns
        The number of columns of each matrix input that has one range for all of them.

    Returns
    -------
    dict
        An array for each input, with runs on axis 0.

    Examples
    --------
    >>> fractional_factorial({"X": (-1, 1)}, "a b ab", columns={"X": 3})["X"]
    array([[-1., -1.,  1.],
           [-1.,  1., -1.],
           [ 1., -1., -1.],
           [ 1.,  1.,  1.]])
    """
    layout = FactorSet(space, columns)
    if (generators is None) == (n_runs is None):
        raise ValueError("Give either generators, such as 'a b ab', or n_runs, but not both.")
    if generators is not None:
        fraction = parse_generators(generators, [factor.name for factor in layout.factors])
        check_size(fraction.n_runs, layout.n_columns, "Use fewer base factors.")
    else:
        n_runs = check_count("n_runs", n_runs, 2, MAX_SEARCH_RUNS)
        check_size(n_runs, layout.n_columns, "Use fewer runs or factors.")
        n_factors = len(layout.factors)
        fraction = best_fraction(_count_base(n_runs, n_factors), n_factors)
    pairs = zip(layout.factors, fraction.coded().T, strict=True)
    return layout.assemble([factor.decode(coded) for factor, coded in pairs])


def _count_base(n_runs: int, n_factors: int) -> int:
    """Return log2(n_runs), the number of base factors, if such a fraction exists."""
    n_base = n_runs.bit_length() - 1
    if n_runs <= n_factors:
        raise ValueError(
            f"n_runs={n_runs} cannot separate {n_factors} factors. "
            f"Use at least {2 ** n_factors.bit_length()} runs."
        )
    if n_runs > 2**n_factors:
        raise ValueError(
            f"n_runs={n_runs} is more than the full factorial in {n_factors} factors. "
            f"Use at most {2**n_factors} runs, and repeat the design for more."
        )
    if n_runs != 2**n_base:
        raise ValueError(
            f"n_runs must be a power of two for a regular fraction, got {n_runs}. "
            f"The next is {2 ** (n_base + 1)}."
        )
    return n_base
