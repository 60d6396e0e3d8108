"""Switches for the evaluation of graphs, and for what a model is compiled to."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from closed_forms import as_posterior, gain
from hierarchies import X, intercepts, known_groups
from problems import arms, arms_loss, compartmental

import pymc_ace as ace
from switches import Switch
from switches.search import short_epidemic


def shifted_table():
    """An index that differs between draws."""
    with pm.Model() as model:
        x = pm.Data("x", np.zeros(4, int))
        logit = pt.as_tensor(np.linspace(-6, 6, 61))[x + pm.DiscreteUniform("shift", 0, 30)]
        pm.Bernoulli("y", logit_p=logit, observed=np.zeros(4))
    return {"space": {"x": ace.Levels(range(31))}, "loss": "sil", "model": model, "starts": 2}


def even_arms(each, draws=None):
    problem = arms()
    users = np.full(3, each)
    given = {"loss": problem["loss"], "model": problem["model"], "draws": draws}
    return {"design": {"users": users}, **given}, arms_loss(users)


def wide_follow_up(size=120):
    rng = np.random.default_rng(0)
    x = rng.normal(0, 0.1, (4, size))
    draws = rng.standard_normal((4000, size))
    with pm.Model() as model:
        pm.Normal("y", pm.Data("x", x) @ pm.Normal("beta", shape=size), observed=np.zeros(4))
    given = {"model": model, "posterior": as_posterior(beta=draws), "draws": 256}
    return {"design": {"x": x}, **given}, -gain(x, np.cov(draws.T), 1)


def more_runs_in_known_groups(groups=20):
    posterior, before = known_groups(groups)
    x = np.tile(X, groups)
    terms = np.column_stack([0 * x, x, np.eye(groups).repeat(len(X), 0)])
    given = {"model": intercepts(groups, centred=True), "posterior": posterior, "draws": 512}
    return {"design": {"x": x}, **given}, -gain(terms, before, 0.5)


SEARCHES = {
    "compartmental-d": lambda: compartmental() | {"loss": "d", "n_runs": 6, "starts": 2},
    "epidemic-3-d": lambda: short_epidemic("d"),
    "shifted-table": shifted_table,
}
ESTIMATES = {
    "arms-of-2000": lambda: even_arms(2000),
    "arms-of-a-billion": lambda: even_arms(10**9, draws=256),
    "follow-up, 120 parameters": wide_follow_up,
    "follow-up, known groups": more_runs_in_known_groups,
}

QUANTILES = [
    Switch(
        "poisson-expansion",
        "graph/quantiles.py",
        "    sd = np.sqrt(rate)\n",
        "    moments = {'mean': rate, 'variance': rate, 'skew_times_sd': np.ones(1)}\n"
        "    return _count_quantile(z, special.pdtr, (rate,), **moments)\n",
        ("poisson-0.75",),
    ),
    Switch(
        "nearly-normal-counts",
        "graph/quantiles.py",
        "np.isfinite(guess) & ~is_nearly_normal",
        "np.isfinite(guess)",
        ("arms-of-a-billion",),
    ),
    Switch(
        "quantile-tables",
        "graph/quantiles.py",
        "if all(np.size(p) <= 1 for p in parameters):",
        "if False:",
        ("unknown noise, vague priors",),
    ),
    Switch(
        "long-tail-tables",
        "graph/quantiles.py",
        "if name in _LONG_TAILS:",
        "if False:",
        ("unknown noise, vague priors",),
    ),
    Switch(
        "direct-gamma-and-beta",
        "graph/quantiles.py",
        '    if name == "gamma":\n',
        '    return _from_scipy(name, z, *parameters)\n    if name == "gamma":\n',
        ("arms-of-2000",),
    ),
]

PROGRAMS = [
    Switch(
        "common-subexpressions",
        "graph/translation.py",
        "if is_a(node.op, *_MERGED) and not form and node.outputs[0] not in self._inputs:",
        "if False:",
        ("compartmental-d",),
    ),
    Switch(
        "gather",
        "graph/index_rules.py",
        "    return gather\n",
        "    return general\n",
        ("shifted-table",),
    ),
    Switch(
        "constant-indices",
        "graph/index_rules.py",
        "if all(isinstance(i, Constant) and np.ndim(i.data) == 0 for i in indices):",
        "if False:",
        ("epidemic-3-d",),
    ),
    Switch(
        "scalar-exponents",
        "graph/scalar_rules.py",
        "exponent.item() if exponent.size == 1 else exponent",
        "exponent",
        ("compartmental-d",),
    ),
    Switch(
        "memo-of-slow-steps",
        "graph/steps.py",
        "if step.is_slow and changing.isdisjoint(behind):",
        "if False:",
        ("epidemic-3-d",),
    ),
    Switch(
        "memo-of-differences",
        "graph/derivatives.py",
        "step, ahead, behind = self._memo.get(",
        "step, ahead, behind = (lambda _, compute: compute())(",
        ("epidemic-3-d",),
    ),
    Switch(
        "memo-of-ranges",
        "graph/program.py",
        "Rule(partial(Memo().call, draw_by_draw(node)))",
        "Rule(draw_by_draw(node))",
        ("carry-over-with-trend",),
    ),
    Switch(
        "automatic-derivatives",
        "graph/derivatives.py",
        "if uses(outputs, *_ALWAYS_DIFFERENCED):",
        "if True:",
        ("compartmental-d",),
    ),
]

MODELS = [
    Switch(
        "independent-runs",
        "model/structure/independence.py",
        "if not _is_laid_out_by_run(experiment):",
        "if True:",
        ("doses-12",),
    ),
    Switch(
        "exponential-families",
        "model/responses/response.py",
        "family = None if general else _family_of(dag, rv)",
        "family = None",
        ("linear, 6 parameters, 5 nats, sil",),
    ),
    Switch(
        "binary-probabilities",
        "model/responses/response.py",
        'if self.family == "bernoulli":',
        "if False:",
        ("doses-12",),
    ),
    Switch(
        "normal-equations",
        "model/priors/regression.py",
        "if len(x) > _MOST_COLUMNS_FOR_SVD:",
        "if False:",
        ("follow-up, 120 parameters",),
    ),
    Switch(
        "draws-in-even-order",
        "model/priors/fitted.py",
        "order = even_order(stacked, depth)",
        "order = np.arange(stacked.shape[1])",
        ("follow-up, reach 1, sil",),
    ),
    Switch(
        "posterior-fitted-by-group",
        "model/priors/fitted.py",
        'if grouping and len(order) >= FEWEST_EFFECTS and "discrete" not in links:',
        "if False:",
        ("follow-up, known groups",),
    ),
]

SWITCHES = QUANTILES + PROGRAMS + MODELS
