"""Hierarchies, differential equations and processes whose losses are known exactly."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from reference import as_posterior
from scipy import special, stats

import pymc_ace as ace

X = np.array([-1.0, 0.2, 1.0])


def intercepts(groups, centred, each=3):
    """Random intercepts of sd 0.7, and noise of sd 0.5."""
    with pm.Model() as model:
        x, group = pm.Data("x", np.zeros(each * groups)), np.repeat(np.arange(groups), each)
        a, b = pm.Normal("a"), pm.Normal("b")
        own = (
            pm.Normal("u", a, 0.7, shape=groups)
            if centred
            else a + 0.7 * pm.Normal("z", shape=groups)
        )
        pm.Normal("y", own[group] + b * x, 0.5, observed=np.zeros(each * groups))
    return model


def intercepts_covariance(groups):
    """The posterior covariance of a, b and the standardised effects, with `X` in each group."""
    terms = np.column_stack(
        [np.ones(3 * groups), np.tile(X, groups), 0.7 * np.eye(groups).repeat(3, 0)]
    )
    return np.linalg.inv(np.eye(groups + 2) + terms.T @ terms / 0.25)


def unknown_spread(groups):
    """The groups' means tell of the spread only through the sum of their squares."""
    with pm.Model() as model:
        effect = pm.HalfNormal("spread") * pm.Normal("z", shape=(groups, 1))
        pm.Normal("y", effect * pm.Data("x", np.ones(3)), 0.5, observed=np.zeros((groups, 3)))
    variance = stats.halfnorm.ppf((np.arange(4000) + 0.5) / 4000) ** 2 + 0.25 / (X @ X)
    squares = np.geomspace(0.01 * groups, 50 * groups, 3000)
    table = np.diff(stats.chi2.cdf(squares, groups, scale=variance[:, None]))
    expected = special.entr(table).sum(1).mean() - special.entr(table.mean(0)).sum()
    return {"design": {"x": X}, "loss": ace.SIL(["spread"]), "model": model}, expected


def decay(solver):
    """A dose that passes from the gut to the blood and then leaves, at five times."""
    times = np.array([0.5, 1, 2, 4, 8])
    with pm.Model() as model:
        dose, into, out = (
            pm.Data("x", 1.0),
            pm.LogNormal("into", 0.5, 0.2),
            pm.LogNormal("out", -1, 0.2),
        )
        if solver == "formula":
            level = dose * into / (into - out) * (pt.exp(-out * times) - pt.exp(-into * times))
        elif solver == "expm":
            rates = pt.stack([pt.stack([-into, 0 * into]), pt.stack([into, -out])])
            level = dose * pt.linalg.expm(times[:, None, None] * rates)[:, 1, 0]
        else:
            equation = pm.ode.DifferentialEquation(
                lambda y, t, p: [-p[0] * y[0], p[0] * y[0] - p[1] * y[1]],
                times,
                n_states=2,
                n_theta=2,
            )
            level = equation(y0=[dose, 0.0], theta=[into, out])[:, 1]
        pm.Normal("y", level, 0.1, observed=np.zeros(5))
    return model


SITES = np.array([0.05, 0.1, 0.2, 0.3, 0.85])
SEEN = np.array([0.3, 0.5, 0.1, -0.4, 1.0])
GRID = np.linspace(0, 1, 21)
LENGTH, NOISE = 0.2, 0.3


def kernel(a, b):
    return np.exp(-0.5 * (np.subtract.outer(a, b) / LENGTH) ** 2)


def kriged(sites, at=GRID):
    """The covariance of the process at `at`, once it has been measured at `sites`."""
    noisy = kernel(sites, sites) + NOISE**2 * np.eye(len(sites))
    return kernel(at, at) - kernel(at, sites) @ np.linalg.solve(noisy, kernel(sites, at))


def sensors(form):
    """A process that was measured at `SITES`, and its posterior. Its length is all but known."""
    rng, draws = np.random.default_rng(0), {}
    with pm.Model() as model:
        x = pm.Data("x", SITES, dims="site")
        covariance = pm.gp.cov.ExpQuad(1, pm.LogNormal("length", np.log(LENGTH), 1e-3))
        if form == "marginal":
            pm.gp.Marginal(cov_func=covariance).marginal_likelihood("y", x[:, None], SEEN, NOISE)
        elif form == "basis":
            f = pm.gp.HSGP(m=[25], L=[2.0], cov_func=covariance).prior("f", x[:, None])
        else:
            f = pm.gp.Latent(cov_func=covariance).prior(
                "f", x[:, None], reparameterize=form == "latent"
            )
        if form != "marginal":
            pm.Normal("y", f, NOISE, observed=SEEN, dims="site")
    draws["length"] = LENGTH * np.exp(1e-3 * rng.standard_normal(4000))
    if form != "marginal":
        terms = np.linalg.cholesky(kernel(SITES, SITES) + 1e-6 * np.eye(5))
        if form == "basis":
            frequency = np.pi * np.arange(1, 26) / 4
            power = np.sqrt(2 * np.pi) * LENGTH * np.exp(-0.5 * (LENGTH * frequency) ** 2)
            terms = np.sin(frequency * (SITES[:, None] - 0.45 + 2)) * np.sqrt(power / 2)
        after = np.linalg.inv(np.eye(terms.shape[1]) + terms.T @ terms / NOISE**2)
        z = rng.standard_normal((4000, len(after)))
        z = (z - z.mean(0)) @ np.linalg.inv(np.linalg.cholesky(np.cov(z.T))).T
        v = after @ terms.T @ SEEN / NOISE**2 + z @ np.linalg.cholesky(after).T
        draws[model.free_RVs[1].name] = v @ terms.T if form == "centred" else v
    return {"model": model, "posterior": as_posterior(draws)}


def known_groups(groups, zero_sum=False):
    """A posterior for `intercepts` after one visit to each group, and its covariance."""
    rng, size = np.random.default_rng(0), groups + 2
    before = np.eye(size)
    before[0, 2:] = before[2:, 0] = 1
    before[2:, 2:] = 1 + 0.49 * (np.eye(groups) - zero_sum * 0.99 / groups)
    terms = np.column_stack([np.zeros(groups), np.sin(np.arange(groups)), np.eye(groups)])
    covariance = np.linalg.inv(np.linalg.inv(before) + terms.T @ terms / (4 if zero_sum else 0.25))
    draws = rng.multivariate_normal(np.zeros(size), covariance, 8000).T
    return as_posterior({"a": draws[0], "b": draws[1], "u": draws[2:].T}), covariance
