"""Switches for the evaluation of graphs, and for what a model is compiled to."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from closed_forms import gain
from hierarchies import X, intercepts, known_groups
from problems import compartmental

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
]

PROGRAMS = [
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
