"""Seeking an optimum: a `Decision` on a curve is the knowledge gradient (Frazier et al. 2009)."""

import numpy as np
import pymc as pm
import pytest
from scipy import special

import pymc_ace as ace

GRID = np.linspace(0, 1, 15)
NOISE = 0.3
LENGTH = 0.25
SEEN_AT = np.array([0.0, 0.25, 0.5])
SEEN = np.array([-0.8, 0.1, 0.7])


def kernel(a, b):
    return np.exp(-0.5 * (np.subtract.outer(a, b) / LENGTH) ** 2)


def process(approximate):
    with pm.Model() as model:
        x = pm.Data("x", np.array([0.0, 1.0]))
        covariance = pm.gp.cov.ExpQuad(1, LENGTH)
        if approximate:
            gp = pm.gp.HSGP(m=[12], L=[1.3], cov_func=covariance)
            f = gp.prior("f", x[:, None])
            gp.conditional("curve", GRID[:, None])
        else:
            f = pm.gp.Latent(cov_func=covariance).prior("f", x[:, None])
        pm.Normal("y", f, NOISE, observed=np.zeros(2))
    return model


def test_the_curve_and_the_next_run_are_those_of_conjugate_updating():
    loss = ace.Decision(lambda parameters: parameters["curve"])
    session = ace.Sequential({"x": ace.Levels(GRID)}, loss, model=process(True), random_seed=1)
    session.observe({"x": SEEN_AT}, {"y": SEEN})

    gain = np.linalg.solve(kernel(SEEN_AT, SEEN_AT) + NOISE**2 * np.eye(3), kernel(SEEN_AT, GRID))
    mean = gain.T @ SEEN
    covariance = kernel(GRID, GRID) - kernel(GRID, SEEN_AT) @ gain
    curve = session.posterior.posterior["curve"].to_numpy().reshape(-1, len(GRID))
    np.testing.assert_allclose(curve.mean(0), mean, atol=0.06)
    np.testing.assert_allclose(curve.std(0), np.diag(covariance) ** 0.5, rtol=0.08)

    shifts = covariance / np.sqrt(np.diag(covariance) + NOISE**2)  # (curve, next run)
    z = special.ndtri((np.arange(2000) + 0.5) / 2000)
    gradient = (mean[:, None] + z[:, None, None] * shifts).max(1).mean(0) - mean.max()
    assert gradient[np.isclose(GRID, session.next()["x"])].item() > 0.93 * gradient.max()


def test_an_exact_process_is_pointed_to_its_approximation():
    with pytest.raises(ace.UnsupportedModelError, match=r"pm\.gp\.HSGP"):
        ace.Sequential({"x": (0, 1)}, model=process(False))
