"""Exact losses by quadrature and enumeration, written without the package."""

import numpy as np
import pymc as pm
import xarray as xr
from scipy import special, stats

import pymc_ace as ace


def normal_grid(*priors, nodes=41):
    """Nodes (parameters, points) and weights for independent normal priors, each (mean, sd)."""
    z = np.linspace(-5, 5, nodes)
    mesh = np.array(np.meshgrid(*[z] * len(priors), indexing="ij")).reshape(len(priors), -1)
    weights = stats.norm.pdf(mesh).prod(0)
    mean, sd = np.array(priors, dtype=float).T
    return mean[:, None] + sd[:, None] * mesh, weights / weights.sum()


def binned(distribution, edges):
    """The probabilities (points, bins) of a SciPy distribution with a column of parameters."""
    return np.diff(distribution.cdf(np.r_[-np.inf, edges, np.inf]), axis=-1)


def joint(first, second):
    """The table of two independent outcomes, from theirs."""
    return (first[:, :, None] * second[:, None, :]).reshape(len(first), -1)


def exact_sil(weights, first, second):
    """Minus the mutual information of two runs, from their tables (points, outcomes)."""
    marginal = (first.T * weights) @ second
    noise = sum(weights @ special.entr(table).sum(1) for table in (first, second))
    return noise - special.entr(marginal).sum()


def exact_sel(weights, first, second, targets):
    """The expected posterior variance, summed over the rows of `targets` (rows, points)."""
    marginal = np.maximum((first.T * weights) @ second, 1e-300)
    return sum(
        weights @ row**2 - (((first.T * (weights * row)) @ second) ** 2 / marginal).sum()
        for row in targets
    )


def fisher_information(table, parameters, step=1e-5):
    """(points, parameters, parameters), from the function that gives one run's table."""
    moves = step * np.eye(len(parameters))[:, :, None]
    slopes = np.array([table(parameters + h) - table(parameters - h) for h in moves]) / (2 * step)
    p = table(parameters)
    return np.einsum("ipk,jpk->pij", slopes * (p > 1e-12) / np.maximum(p, 1e-12), slopes)


def linear_sil(matrix, prior_covariance=None, noise_covariance=None):
    """The SIL of y = matrix @ beta + noise. Both covariances default to the identity."""
    matrix = np.asarray(matrix, dtype=float)
    prior = np.eye(matrix.shape[1]) if prior_covariance is None else prior_covariance
    noise = np.eye(len(matrix)) if noise_covariance is None else noise_covariance
    total = matrix @ prior @ matrix.T + noise
    return -0.5 * (np.linalg.slogdet(total)[1] - np.linalg.slogdet(noise)[1])


def as_posterior(draws, dims=None, coords=None):
    """Draws (count, ...) by name, as four chains in the container of this PyMC version."""
    import arviz as az

    variables = {}
    for name, values in draws.items():
        own = (dims or {}).get(name, [f"{name}_dim_{k}" for k in range(values.ndim - 1)])
        variables[name] = (("chain", "draw", *own), values.reshape(4, -1, *values.shape[1:]))
    group = xr.Dataset(variables, coords)
    if az.__version__.startswith("0."):
        return az.InferenceData(posterior=group)
    return xr.DataTree.from_dict({"posterior": group})


def assert_agrees(estimate, expected, relative=0.01):
    """Within four standard errors or `relative`, with an error small enough to mean something."""
    assert estimate.reliable, estimate.warnings
    assert estimate.mcse < 0.04 * abs(expected)
    allowed = max(4 * estimate.mcse, relative * abs(expected))
    assert abs(estimate.value - expected) < allowed, (estimate.value, estimate.mcse, expected)


def linear_model(terms, shape, size):
    """Unit noise around `terms(x) @ b`, for an input of this `shape` and `size` coefficients."""
    with pm.Model() as model:
        mean = terms(pm.Data("x", np.ones(shape))) @ pm.Normal("b", shape=size)
        pm.Normal("y", mean, observed=np.zeros(np.ravel(shape)[0]))
    return model


def search(*arguments, **keywords):
    quick = {"starts": 1, "cores": 1, "random_seed": 1, "progressbar": False}
    return ace.optimize(*arguments, **quick | keywords)
