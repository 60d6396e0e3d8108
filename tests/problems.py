"""The benchmark problems, as ordinary PyMC models. Each returns `optimize`'s arguments.

The first three are from Woods, Overstall, Adamou and Waite (Quality Engineering); `logistic4` and
`compartmental` are from Overstall and Woods (2017), Technometrics 59, 458-470.
"""

from itertools import product

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_ace as ace


def potato(loss="sil"):
    lower = np.array([-2.0, 2, 2] + [-2] * 7)
    with pm.Model(coords={"factor": ["x1", "x2", "x3"]}) as model:
        x = pm.Data("x", np.zeros((16, 3)), dims=("run", "factor"))
        beta = pm.Uniform("beta", lower, lower + 4)
        pairs = [x[:, j] * x[:, k] for j in range(3) for k in range(j, 3)]
        terms = pt.concatenate([x, pt.stack(pairs, axis=1)], axis=1)
        pm.Bernoulli("y", logit_p=beta[0] + terms @ beta[1:], observed=np.zeros(16), dims="run")
    return {"space": {"x": (-1.2872, 1.2872)}, "loss": loss, "model": model}


def poisson(alpha):
    lower = np.array([1, -1 - alpha, 1, -1 - alpha, 1])
    with pm.Model() as model:
        x = pm.Data("x", np.zeros((6, 5)))
        beta = pm.Uniform("beta", lower, lower + alpha)
        pm.Poisson("y", pt.exp(x @ beta), observed=np.zeros(6))
    return {"space": {"x": (-1, 1)}, "loss": "sil", "model": model}


def helicopter():
    with pm.Model(coords={"part": ["rotor_length", "rotor_width", "tail_length"]}) as model:
        x = pm.Data("x", np.full((4, 3), 0.08), dims=("run", "part"))
        length, width, tail = x[:, 0], x[:, 1], x[:, 2]
        mass = 0.120 * (2 * width * (length + 0.025) + 0.05 * tail)
        log_theta0, theta1 = pm.Normal("log_theta0", 0.102, 0.25), pm.Normal("theta1", 0.46, 0.25)
        phi = pm.Uniform("phi", 0.75, 1.25)
        offset = pt.log(2 / pt.sqrt(9.80665 * length))
        eta = pm.Deterministic(
            "eta", log_theta0 + offset + theta1 * pt.log(1.20412 * length**3 / mass)
        )
        pm.Gamma("y", alpha=1 / phi, beta=pt.exp(-eta) / phi, observed=np.ones(4), dims="run")
    lengths = [0.07, 0.087, 0.103, 0.12]
    grid = np.array(list(product(lengths, [0.03, 0.05, 0.07, 0.09], lengths)))
    space = {"x": ([0.07, 0.03, 0.07], [0.12, 0.09, 0.12])}
    return {"space": space, "loss": ace.SEL(at={"x": grid}), "model": model}


def logistic(n_runs, lower=(-3, 4, 5, -6, -2.5), width=6):
    lower = np.array(lower, dtype=float)
    with pm.Model() as model:
        x = pm.Data("x", np.zeros((n_runs, len(lower) - 1)))
        beta = pm.Uniform("beta", lower, lower + width)
        pm.Bernoulli("y", logit_p=beta[0] + x @ beta[1:], observed=np.zeros(n_runs))
    return {"space": {"x": (-1, 1)}, "loss": "sil", "model": model}


def compartmental(gap=None):
    with pm.Model() as model:
        t = pm.Data("t", np.zeros(15))
        theta = pm.LogNormal("theta", np.log([0.1, 1, 20]), np.sqrt(0.05))
        out, into, volume = theta[0], theta[1], theta[2]
        mean = 400 * into / (volume * (into - out)) * (pt.exp(-out * t) - pt.exp(-into * t))
        pm.Normal("y", mean, pt.sqrt(0.1 + 0.01 * mean**2), observed=np.zeros(15))
    arguments = {"space": {"t": (0, 24)}, "loss": "sil", "model": model}
    if gap:
        arguments["constraints"] = [lambda design: np.diff(np.sort(design["t"])) - gap]
    return arguments


def student_t():
    with pm.Model() as model:
        x = pm.Data("x", np.zeros((10, 2)))
        beta, sigma = pm.Normal("beta", 0, 1, shape=4), pm.LogNormal("sigma", -0.7, 0.3)
        mean = beta[0] + x @ beta[1:3] + beta[3] * x[:, 0] * x[:, 1]
        pm.StudentT("y", nu=4, mu=mean, sigma=sigma, observed=np.zeros(10))
    return {"space": {"x": (-1, 1)}, "loss": "sil", "model": model}


PROBLEMS = {
    "potato": potato,
    "potato-d": lambda: potato("d"),
    "poisson-0.5": lambda: poisson(0.5),
    "poisson-0.75": lambda: poisson(0.75),
    "helicopter": helicopter,
    "logistic4-16": lambda: logistic(16),
    "logistic4-48": lambda: logistic(48),
    "compartmental": compartmental,
    "compartmental-spaced": lambda: compartmental(0.25),
    "student-t": student_t,
}


def poisson_design(free):
    corner = np.array([1.0, -1, 1, -1, 1])
    return np.vstack([np.where(np.eye(5), free, corner), corner])


AXIAL = 1.2872 * np.eye(3)
CUBE = np.array(np.meshgrid(*[[-1, 1]] * 3)).reshape(3, -1).T
CCD = np.vstack([CUBE, AXIAL, -AXIAL, np.zeros((2, 3))])
SEL_HELICOPTER = [
    [0.07, 0.079, 0.095],
    [0.07, 0.087, 0.102],
    [0.07, 0.076, 0.116],
    [0.076, 0.089, 0.073],
]
V_HELICOPTER = np.repeat([[0.07, 0.09, 0.12], [0.12, 0.03, 0.07]], 2, axis=0)


# The designs that the paper prints. For `potato` it prints only the central composite.
PUBLISHED = {
    "potato": CCD,
    "potato-d": CCD,
    "poisson-0.5": poisson_design([-0.5, 0.555, -0.309, 0.334, -0.381]),
    "poisson-0.75": poisson_design([-0.22, 0.222, -0.323, 0.11, -0.308]),
    "helicopter": SEL_HELICOPTER,
}
