"""Linear Gaussian models, and the exact losses that tests and benchmarks hold estimates to."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from scipy import special, stats

import pymc_ace as ace


def as_posterior(**draws):
    """Draws (draws, ...) in the form that pm.sample returns, as four chains."""
    variables = {
        name: (
            ("chain", "draw", *(f"{name}_dim_{k}" for k in range(values.ndim - 1))),
            values.reshape(4, -1, *values.shape[1:]),
        )
        for name, values in draws.items()
    }
    return xr.DataTree.from_dict({"posterior": xr.Dataset(variables)})


def posterior_covariance(terms, prior, sd):
    return np.linalg.inv(np.linalg.inv(prior) + terms.T @ terms / sd**2)


def gain(terms, prior, sd, about=slice(None)):
    after = posterior_covariance(terms, prior, sd)[about, about]
    return 0.5 * (np.linalg.slogdet(prior[about, about])[1] - np.linalg.slogdet(after)[1])


def noise_for_gain(terms, nats):
    from scipy.optimize import brentq

    unit = np.eye(terms.shape[1])
    return np.exp(brentq(lambda log_sd: gain(terms, unit, np.exp(log_sd)) - nats, -20, 10))


def case(model, design, loss, truth, **keywords):
    return {"design": design, "loss": loss, "model": model, **keywords}, truth


def linear(size, nats, loss):
    x = np.random.default_rng(size).uniform(-1, 1, (size + 4, size))
    sd = noise_for_gain(x, nats)
    with pm.Model() as model:
        mean = pm.Data("x", np.zeros_like(x)) @ pm.Normal("beta", shape=size)
        pm.Normal("y", mean, sd, observed=np.zeros(len(x)))
    if loss == "sil":
        return case(model, {"x": x}, "sil", -nats)
    at = np.random.default_rng(0).uniform(-1, 1, (7, size))
    variance = np.trace(at @ posterior_covariance(x, np.eye(size), sd) @ at.T) / len(at)
    return case(model, {"x": x}, ace.SEL(at={"x": at}), variance)


def one_coefficient(sd, loss, name="slope"):
    x = np.array([-1, -0.2, 0.3, 0.6, 1, 1])
    with pm.Model() as model:
        data = pm.Data("x", np.zeros(6))
        slope, rest = pm.Normal("slope", 0, 2), pm.Normal("rest", shape=2)
        pm.Deterministic("doubled", 2 * slope)
        pm.Normal("y", slope * data + rest[0] + rest[1] * data**2, sd, observed=np.zeros(6))
    terms, prior = np.column_stack([x, x**0, x**2]), np.diag([4.0, 1, 1])
    if loss == "sil":
        return case(model, {"x": x}, ace.SIL([name]), -gain(terms, prior, sd, slice(1)))
    return case(model, {"x": x}, ace.SEL([name]), posterior_covariance(terms, prior, sd)[0, 0])


def block_effects(sd, centred, about="beta"):
    """Block effects around an unknown mean, so that they depend on another parameter."""
    x, block = np.array([-1, 1, 1, 1, -1, 0, 0.5, -1, -1]), np.repeat(range(3), 3)
    with pm.Model() as model:
        data, index = pm.Data("x", np.zeros(9)), pm.Data("block", block)
        beta, mu = pm.Normal("beta"), pm.Normal("mu")
        if centred:
            effects = pm.Normal("effects", mu, 0.7, shape=3)
        else:
            effects = mu + 0.7 * pm.Normal("offsets", shape=3)
        pm.Normal("y", beta * data + effects[index], sd, observed=np.zeros(9))
    terms = np.column_stack([x, 0 * x, np.eye(3)[block]])
    prior = np.diag([1, 0, 0.49, 0.49, 0.49]) + np.outer([0, 1, 1, 1, 1], [0, 1, 1, 1, 1])
    rows = {"beta": slice(1), "mu": slice(1, 2), "effects": slice(2, 5)}[about]
    return case(model, {"x": x}, ace.SIL([about]), -gain(terms, prior, sd, rows))


def carry_over(sd):
    x = np.array([1, 0, 0.5, 1, 0, 0, 1])
    with pm.Model() as model:
        dose, beta = pm.Data("x", np.zeros(7)), pm.Normal("beta", shape=2)
        pm.Normal("y", beta[0] * dose + beta[1] * pt.cumsum(dose), sd, observed=np.zeros(7))
    return case(model, {"x": x}, "sil", -gain(np.column_stack([x, x.cumsum()]), np.eye(2), sd))


def follow_up(reach, loss):
    """4,000 draws that match the conjugate posterior's first two moments, a quarter repeated."""
    rng = np.random.default_rng(1)
    old = rng.uniform(0, 1, 20)
    prior = posterior_covariance(np.vander(old, 3), 100 * np.eye(3), 1.0)
    z = np.repeat(rng.standard_normal((3200, 3)), np.tile([1, 1, 1, 2], 800), axis=0)
    z = (z - z.mean(0)) @ np.linalg.inv(np.linalg.cholesky(np.cov(z.T))).T
    posterior = as_posterior(beta=[1, -2, 0.5] + z @ np.linalg.cholesky(prior).T)
    with pm.Model() as model:
        x, beta = pm.Data("x", old), pm.Normal("beta", 0, 10, shape=3)
        pm.Normal("y", beta[0] * x**2 + beta[1] * x + beta[2], 1.0, observed=np.zeros(20))
    new = reach * np.linspace(-1, 1, 8)
    terms = np.vander(new, 3)
    if loss == "sil":
        return case(model, {"x": new}, "sil", -gain(terms, prior, 1.0), posterior=posterior)
    truth = np.trace(posterior_covariance(terms, prior, 1.0))
    return case(model, {"x": new}, ace.SEL(["beta"]), truth, posterior=posterior)


def unknown_noise(size, runs, prior_sd):
    """The evidence is a one-dimensional integral over the noise's sd."""
    rng = np.random.default_rng(2)
    x = rng.uniform(-1, 1, (runs, size))
    with pm.Model() as model:
        mean = pm.Data("x", x) @ pm.Normal("beta", 0, prior_sd, shape=size)
        pm.Normal("y", mean, pm.HalfNormal("sd"), observed=np.zeros(runs))
    signal = np.maximum(np.linalg.eigvalsh(prior_sd**2 * x @ x.T), 0)
    u = stats.qmc.Sobol(runs + 1, rng=rng).random_base2(14)
    sd = stats.halfnorm.ppf(u[:, :1])
    squares = special.ndtri(u[:, 1:]) ** 2 * (signal + sd**2)
    grid = np.geomspace(1e-6, 6, 900)
    weights = stats.halfnorm.pdf(grid) * grid
    variance = signal[:, None] + grid**2
    log_density = -0.5 * (squares @ (1 / variance) + np.log(variance).sum(0))
    evidence = special.logsumexp(log_density, b=weights / weights.sum(), axis=1)
    mean_log_sd = -0.5 * (np.euler_gamma + np.log(2))
    return case(model, {"x": x}, "sil", evidence.mean() + runs * (0.5 + mean_log_sd))


BEETLES = {
    "dose": np.array([1.6907, 1.7242, 1.7552, 1.7842, 1.8113, 1.8369, 1.8610, 1.8839]),
    "exposed": np.array([59, 60, 62, 56, 63, 59, 62, 60]),
    "killed": np.array([6, 13, 18, 28, 52, 53, 61, 60]),
}


def beetle_model():
    """Bliss's (1935) data, with the dose left uncentred: a and b correlate at -0.9997."""
    with pm.Model() as model:
        dose, trials = pm.Data("dose", BEETLES["dose"]), pm.Data("trials", BEETLES["exposed"])
        a, b = pm.Flat("a"), pm.Flat("b")
        pm.Deterministic("ld50", -a / b)
        pm.Binomial("killed", n=trials, logit_p=a + b * dose, observed=BEETLES["killed"])
    return model


def beetle_grid(points):
    """A grid of (a, b), and the posterior probability of each point."""
    level, b = (
        g.ravel() for g in np.meshgrid(np.linspace(-0.1, 1.7, points), np.linspace(20, 53, points))
    )
    a = level - b * BEETLES["dose"].mean()
    p = special.expit(a[:, None] + b[:, None] * BEETLES["dose"])
    return (
        a,
        b,
        special.softmax(stats.binom.logpmf(BEETLES["killed"], BEETLES["exposed"], p).sum(1)),
    )


def beetle_posterior(seed=0):
    a, b, weights = beetle_grid(400)
    chosen = np.random.default_rng(seed).choice(len(a), 4000, p=weights)
    return as_posterior(a=a[chosen], b=b[chosen])


def beetles(loss):
    """Four runs of 60 at each of two doses, with the 241 × 241 totals summed over."""
    a, b, weights = beetle_grid(90)
    doses, killed = np.array([1.74, 1.80]), np.arange(241)[:, None]
    low, high = (stats.binom.pmf(killed, 240, special.expit(a + b * dose)) for dose in doses)
    evidence = (low * weights) @ high.T
    if loss == "sil":
        noise = (special.entr(low).sum(0) + special.entr(high).sum(0)) @ weights
        truth = noise - special.entr(evidence).sum()
    else:
        ld50, loss = -a / b + (a / b) @ weights, ace.SEL(["ld50"])
        truth = (
            weights @ ld50**2 - (((low * weights * ld50) @ high.T) ** 2 / (evidence + 1e-300)).sum()
        )
    keywords = {"data": {"trials": 60}, "posterior": beetle_posterior()}
    return case(beetle_model(), {"dose": np.repeat(doses, 4)}, loss, truth, **keywords)


CASES = {
    **{
        f"linear, {size} parameters, {nats} nats, {loss}": (linear, size, nats, loss)
        for size in (2, 6, 20)
        for nats in (1, 5, 15, 30)
        for loss in ("sil", "sel")
    },
    **{
        f"one coefficient, sd {sd}, {loss}": (one_coefficient, sd, loss)
        for sd in (1, 0.01)
        for loss in ("sil", "sel")
    },
    "one coefficient through a Deterministic": (one_coefficient, 0.3, "sil", "doubled"),
    "blocks, centred": (block_effects, 0.5, True),
    "blocks, not centred, precise": (block_effects, 0.01, False),
    "blocks, their mean": (block_effects, 0.5, True, "mu"),
    "blocks, the effects themselves": (block_effects, 0.1, True, "effects"),
    "carry-over": (carry_over, 2.0),
    "carry-over, precise": (carry_over, 0.01),
    **{
        f"follow-up, reach {reach}, {loss}": (follow_up, reach, loss)
        for reach in (1, 60)
        for loss in ("sil", "sel")
    },
    "unknown noise, vague priors": (unknown_noise, 3, 10, 10),
    "unknown noise, two spare runs": (unknown_noise, 8, 10, 10),
    "beetles, sil": (beetles, "sil"),
    "beetles, sel": (beetles, "sel"),
}


def build(name):
    """`evaluate`'s arguments, the true loss, and the error that is allowed."""
    function, *arguments = CASES[name]
    keywords, truth = function(*arguments)
    return keywords, truth, 0.03 * truth if truth > 0 else max(0.03, -0.01 * truth)


def beetle_ld50():
    """For the design of `beetles`: the LD50's sd now and after, that sd's range, and its SIL."""
    level, b = np.meshgrid(np.linspace(1.752, 1.792, 161), np.linspace(20, 53, 67), indexing="ij")

    def chance(dose):
        return special.expit(b[..., None] * (dose - level[..., None]))

    old = stats.binom.logpmf(BEETLES["killed"], BEETLES["exposed"], chance(BEETLES["dose"])).sum(-1)
    prior = special.softmax(old + np.log(b))  # the prior is flat in a = -b × LD50
    low, high = (stats.binom.pmf(np.arange(241), 240, chance(np.array([d]))) for d in (1.74, 1.80))
    joint = (low * prior[..., None]).swapaxes(1, 2) @ high
    joint = joint.reshape(len(joint), -1)
    joint, ld50, before = joint[:, joint.sum(0) > 1e-12], level[:, 0] - 1.77, prior.sum(1)
    evidence = joint.sum(0)
    variance = ld50**2 @ joint / evidence - (ld50 @ joint / evidence) ** 2
    ends = np.quantile(variance, [0.05, 0.95], weights=evidence, method="inverted_cdf")
    spreads = np.sqrt([before @ ld50**2 - (before @ ld50) ** 2, evidence @ variance, *ends])
    return spreads, special.entr(joint).sum() - special.entr(evidence).sum() - special.entr(
        before
    ).sum()
