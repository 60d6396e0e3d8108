"""The benchmark problems, as ordinary PyMC models. Each returns `optimize`'s arguments.

The first three are from Woods, Overstall, Adamou and Waite (Quality Engineering); `logistic4` and
`compartmental` are from Overstall and Woods (2017), Technometrics 59, 458-470.
"""

from itertools import combinations, product

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy import stats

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


def warfarin(times=8, loss=None):
    """PopED's example: 32 subjects, who share their sampling times."""
    with pm.Model(coords={"subject": range(32), "term": ["CL", "V", "ka"]}) as model:
        t = pm.Data("t", np.ones(times), dims="time")
        typical = pm.Normal("typical", np.log([0.15, 8, 1]), 0.25, dims="term")
        spread = pm.LogNormal("spread", 0.5 * np.log([0.07, 0.02, 0.6]), 0.3, dims="term")
        own = pt.exp(pm.Normal("own", typical, spread, dims=("subject", "term")))
        clearance, volume, into = (own[:, [k]] for k in range(3))
        out = clearance / volume
        mean = 70 * into / (volume * (into - out)) * (pt.exp(-out * t) - pt.exp(-into * t))
        sd = pt.sqrt(0.01 * mean**2 + 0.01)
        pm.Normal("y", mean, sd, observed=np.zeros((32, times)), dims=("subject", "time"))
    loss = loss or ace.SIL(["typical", "spread"])
    return {"space": {"t": (0.1, 120)}, "loss": loss, "model": model}


WARFARIN_TIMES = {"t": [0.5, 1, 2, 6, 24, 36, 72, 120]}
WARFARIN_POINT = {"typical": np.log([0.15, 8, 1]), "spread": np.sqrt([0.07, 0.02, 0.6])}


def blocked_logistic():
    lower, block = np.array([-3, 4, 5, -6, -2.5]), np.repeat(np.arange(6), 6)
    with pm.Model() as model:
        x, beta = pm.Data("x", np.zeros((36, 4))), pm.Uniform("beta", lower, lower + 6)
        reach = pm.Triangular("reach", lower=0, c=0, upper=np.array([3, 3, 3, 1, 1.0]))
        own = (beta + pm.Uniform("shift", -reach, reach, shape=(6, 5)))[block]
        pm.Bernoulli("y", logit_p=own[:, 0] + (x * own[:, 1:]).sum(1), observed=np.zeros(36))
    return {"space": {"x": (-1, 1)}, "loss": ace.SIL(["beta"]), "model": model}


def epidemic():
    def slope(state, rates):
        caught = rates[0] * state[0] * state[1]
        return pt.stack([-caught, caught - rates[1] * state[1]])

    def half_a_day(state, rates):
        k1 = slope(state, rates)
        k2 = slope(state + k1 / 4, rates)
        k3 = slope(state + k2 / 4, rates)
        return state + (k1 + 2 * k2 + 2 * k3 + slope(state + k3 / 2, rates)) / 12

    with pm.Model() as model:
        t, rates = pm.Data("t", np.ones(8)), pm.LogNormal("rates", np.log([0.5, 0.15]), 0.3)
        first = pt.as_tensor(np.array([0.99, 0.01]))
        path = pytensor.scan(
            half_a_day, outputs_info=first, non_sequences=rates, n_steps=120, return_updates=False
        )
        pm.Poisson("y", 200 * pt.interp(t, np.arange(1, 121) / 2, path[:, 1]), observed=np.zeros(8))
    return {"space": {"t": (1, 60)}, "loss": "sil", "model": model}


def field():
    with pm.Model() as model:
        x = pm.Data("x", np.random.default_rng(0).random((12, 2)))
        kernel = pm.HalfNormal("size", 1) ** 2 * pm.gp.cov.Matern52(2, pm.Gamma("length", 4, 16))
        noise = pm.HalfNormal("noise", 0.3)
        pm.gp.Marginal(cov_func=kernel).marginal_likelihood("y", x, np.zeros(12), noise)
    return {"space": {"x": (0, 1)}, "loss": "sil", "model": model}


PROBLEMS |= {
    "warfarin-d": lambda: warfarin(8, ace.DOptimal(point=WARFARIN_POINT, random_effects=["own"])),
    "warfarin-3": lambda: warfarin(3),
    "blocked-logistic": blocked_logistic,
    "epidemic": epidemic,
    "field": field,
}


def pool(n_runs=20, loss="d"):
    rows = np.random.default_rng(0).normal(size=(2000, 8))
    with pm.Model() as model:
        item, beta = pm.Data("item", np.arange(n_runs)), pm.Normal("beta", shape=8)
        pm.Bernoulli("y", logit_p=pt.as_tensor(rows)[item] @ beta, observed=np.zeros(n_runs))
    return {"space": {"item": ace.Levels(range(2000), replace=False)}, "loss": loss, "model": model}


def variety_trial(sizes=(12, 10, 8), n_runs=1100):
    """Varieties, sites and treatments with all their pairs: 960 candidates, 267 coefficients."""
    cells = np.array(list(product(*map(range, sizes))))
    effects = [np.eye(size)[cells[:, k]][:, 1:] for k, size in enumerate(sizes)]
    pairs = [np.einsum("ci,cj->cij", *two) for two in combinations(effects, 2)]
    table = np.hstack([np.ones((len(cells), 1)), *effects, *(p.reshape(len(p), -1) for p in pairs)])
    with pm.Model() as model:
        plot, beta = pm.Data("plot", np.zeros(n_runs, int)), pm.Normal("beta", shape=table.shape[1])
        pm.Normal("y", pm.Data("table", table)[plot] @ beta, observed=np.zeros(n_runs))
    return {"space": {"plot": ace.Levels(range(len(cells)))}, "loss": "d", "model": model}


ARM_PRIORS = np.array([[200, 5, 5], [3800, 95, 95]])


def arms():
    with pm.Model(coords={"arm": ["control", "A", "B"]}) as model:
        users, rate = (
            pm.Data("users", [1, 1, 1], dims="arm"),
            pm.Beta("rate", *ARM_PRIORS, dims="arm"),
        )
        pm.Deterministic("lift", rate[1:] - rate[0])
        pm.Binomial("y", users, rate, observed=[0, 0, 0], dims="arm")
    space = {"users": ace.Integers(0, 6000, total=6000)}
    return {"space": space, "loss": ace.SEL(["lift"]), "model": model}


def arms_loss(users):
    """The expected variance of a Beta posterior is the prior's, times size / (size + trials)."""
    size = ARM_PRIORS.sum(0)
    return (ARM_PRIORS.prod(0) / (size * (size + 1) * (size + users))) @ [2, 1, 1]


def doses(n_runs):
    """The README's model."""
    with pm.Model() as model:
        dose, a, b = pm.Data("dose", np.zeros(n_runs)), pm.Normal("a"), pm.LogNormal("b", 1, 0.5)
        pm.Bernoulli("y", logit_p=a + b * dose, observed=np.zeros(n_runs))
    return {"space": {"dose": (-2, 2)}, "loss": "sil", "model": model}


def screening():
    """15 main effects in 16 runs. The best loss is that of an orthogonal design, -16 log 16."""
    with pm.Model() as model:
        x, beta = pm.Data("x", np.zeros((16, 15))), pm.Normal("beta", shape=16)
        pm.Normal("y", beta[0] + x @ beta[1:], observed=np.zeros(16))
    return {"space": {"x": ace.Levels([-1, 1])}, "loss": "d", "model": model}


def location():
    """From Foster, Ivanova, Malik and Rainforth (2021), as is `discounting`."""
    with pm.Model() as model:
        x, source = pm.Data("x", np.zeros((30, 2))), pm.Normal("source", shape=(2, 2))
        near = [1 / (1e-4 + ((x - source[k]) ** 2).sum(1)) for k in range(2)]
        pm.Normal("y", pt.log(0.1 + sum(near)), 0.5, observed=np.zeros(30))
    return {"space": {"x": (-4, 4)}, "loss": "sil", "model": model}


def discounting(n_runs=20):
    with pm.Model() as model:
        now, delay = pm.Data("now", np.zeros(n_runs)), pm.Data("delay", np.zeros(n_runs))
        k, noise = pt.exp(pm.Normal("log_k", -4.25, 1.5)), pm.HalfNormal("noise", 2)
        p = 0.5 + 0.49 * pt.erf((now - 100 / (1 + k * delay)) / (0.001 + noise))
        pm.Bernoulli("y", p, observed=np.zeros(n_runs))
    return {"space": {"now": (0, 100), "delay": (0, 1000)}, "loss": "sil", "model": model}


def docking():
    """From Foster, Jankowiak, O'Meara, Teh and Rainforth (2020)."""
    with pm.Model() as model:
        x, high, low = pm.Data("x", np.zeros(100)), pm.Beta("high", 25, 75), pm.Beta("low", 4, 96)
        rise = pm.Normal("slope", -0.15, 0.1) * (x - pm.Normal("middle", -50, 15))
        pm.Bernoulli("y", low + (high - low) * pt.sigmoid(rise), observed=np.zeros(100))
    return {"space": {"x": (-75, 0)}, "loss": "sil", "model": model}


PROBLEMS |= {
    "pool": pool,
    "arms": arms,
    "doses-20": lambda: doses(20),
    "doses-100": lambda: doses(100),
    "doses-1000": lambda: doses(1000),
    "location": location,
    "discounting": discounting,
    "docking": docking,
}


def two_arms():
    """A run is a patient. The loss is the chance of not being 97.5% sure that arm 1 is better."""

    def inconclusive(design, draws):
        return draws.posterior_mean(lambda p: p["rate"][:, 1] > p["rate"][:, 0]) < 0.975

    with pm.Model() as model:
        arm, rate = pm.Data("arm", np.arange(10) % 2), pm.Beta("rate", [30, 42], [70, 58])
        pm.Bernoulli("y", rate[arm], observed=np.zeros(10))
    return {"space": {"arm": ace.Levels([0, 1])}, "loss": ace.Custom(inconclusive), "model": model}


def two_arms_loss(first, second):
    grid, i, j = (np.arange(2000) + 0.5) / 2000, np.c_[: first + 1], np.c_[: second + 1]
    below, density = (
        stats.beta.cdf(grid, 30 + i, 70 + first - i),
        stats.beta.pdf(grid, 42 + j, 58 + second - j),
    )
    chance = stats.betabinom.pmf(i, first, 30, 70) * stats.betabinom.pmf(j, second, 42, 58).T
    return chance[below @ density.T / 2000 < 0.975].sum()


def noisy_line():
    """With half of n runs at each end, the slope's posterior variance is 1 / (1 + n / 4)."""
    with pm.Model() as model:
        mean = pm.Normal("a") + pm.Normal("b") * pm.Data("x", np.zeros(4))
        pm.Normal("y", mean, 2, observed=np.zeros(4))
    return {"space": {"x": (-1, 1)}, "loss": ace.SEL(["b"]), "model": model}
