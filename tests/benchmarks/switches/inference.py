"""Switches for the methods of inference, and for the choice among them."""

import numpy as np
import pymc as pm
from hierarchies import X, intercepts, intercepts_covariance, unknown_spread
from problems import PROBLEMS, PUBLISHED, WARFARIN_TIMES, doses, warfarin

import pymc_ace as ace
from switches import Switch


def scored(problem, design, exact):
    return {"design": design, "loss": problem["loss"], "model": problem["model"]}, exact


def many_groups():
    exact = 0.5 * np.linalg.slogdet(intercepts_covariance(300)[:2, :2])[1]
    problem = {"loss": ace.SIL(["a", "b"]), "model": intercepts(300, True)}
    return scored(problem, {"x": np.tile(X, 300)}, exact)


def bounded_slopes():
    """Each slope is seen by one run, so the gain is a sum of one-dimensional integrals."""
    from scipy import special, stats

    with pm.Model() as model:
        mean = pm.Uniform("b", 0, 1, shape=8) * pm.Data("x", np.ones(8))
        pm.Normal("y", mean, 0.05, observed=np.zeros(8))
    y = np.linspace(-0.5, 1.5, 20_001)
    evidence = special.ndtr(y / 0.05) - special.ndtr((y - 1) / 0.05)
    gain = np.trapezoid(special.entr(evidence), y) - stats.norm(0, 0.05).entropy()
    return scored({"loss": "sil", "model": model}, {"x": np.ones(8)}, -8 * gain)


def crossed_under_truth():
    """x is balanced within subjects and items, so under a wide prior the error is sd² / Σ x²."""
    subject, item = np.divmod(np.arange(200), 10)
    x = np.where((subject + item) % 2, 0.5, -0.5)
    with pm.Model() as model:
        subjects = pm.Normal("u", 0, pm.HalfNormal("of_subjects"), shape=20)
        items = pm.Normal("w", 0, pm.HalfNormal("of_items"), shape=10)
        mean = pm.Normal("effect", 0, 10) * pm.Data("x", x) + subjects[subject] + items[item]
        pm.Normal("y", mean, pm.HalfNormal("sd"), observed=np.zeros(200))
    truth = {"effect": 0.5, "of_subjects": 0.7, "of_items": 0.4, "sd": 0.5}
    arguments = {"design": {"x": x}, "loss": ace.SEL(["effect"]), "model": model, "truth": truth}
    return arguments | {"draws": 4096}, truth["sd"] ** 2 / (x @ x)


# By name, functions that give the arguments of `optimize`.
SEARCHES = {}
# By name, functions that give the arguments of `evaluate`, and the exact loss. Those of warfarin
# and of the paper's designs are from a separate program in NumPy and SciPy.
ESTIMATES = {
    "warfarin at 8 times": lambda: scored(warfarin(), WARFARIN_TIMES, -7.055),
    "warfarin at 3 times": lambda: scored(warfarin(3), {"t": [0.28, 7.0, 102]}, -6.61),
    "poisson-0.75, published": lambda: scored(
        PROBLEMS["poisson-0.75"](), {"x": PUBLISHED["poisson-0.75"]}, -7.789
    ),
    "300 groups": many_groups,
    "unknown spread": lambda: unknown_spread(50),
    "bounded slopes": bounded_slopes,
    "crossed effects, under a truth": crossed_under_truth,
    "doses-1000, four doses": lambda: scored(
        doses(1000), {"dose": np.repeat([-1.0, -0.3, 0.3, 1.0], 250)}, 0.0
    ),
}
UNKNOWN_NOISE = ("unknown noise, vague priors", "unknown noise, two spare runs")
WARFARIN = ("warfarin at 8 times", "warfarin at 3 times")

SWITCHES = [
    Switch(
        "flat",
        "inference/importance/__init__.py",
        "if not any(term.experiment.prior.uniform):",
        "if True:",
        ("bounded slopes", "poisson-0.75, published", "poisson-0.75"),
    ),
    Switch(
        "narrow-tiles",
        "inference/nested/fused.py",
        "is_sparse = self.scorer is None",
        "is_sparse = False",
        ("compartmental", "location"),
    ),
    Switch(
        "funnel",
        "inference/importance/__init__.py",
        "if len(posteriors.coordinates) > 1 and",
        "if False and",
        UNKNOWN_NOISE,
    ),
    Switch(
        "far-survey",
        "inference/importance/funnel.py",
        "    # That grid stays near",
        "    return _Survey.of(near.matched()).matched()\n    # That grid stays near",
        UNKNOWN_NOISE,
    ),
    Switch(
        "scatter-of-scores",
        "inference/grouped/marginals.py",
        "return groups.by_group.shape[1] >= 4 * n_population",
        "return False",
        (*WARFARIN, "300 groups"),
    ),
    Switch(
        "control-variate",
        "inference/population.py",
        " - entropy(log_normal - log_proposal, log_normal)",
        " - size / 2",
        ("300 groups", "unknown spread"),
    ),
    Switch(
        "first-term-alone",
        "inference/choose.py",
        "if _first_term_dominates(estimators, pilot):",
        "if False:",
        ("blocked-logistic",),
    ),
    Switch(
        "shared-nodes",
        "inference/registry.py",
        "    SharedGroups,\n",
        "",
        ("blocked-logistic",),
    ),
    Switch(
        "shared-scales",
        "inference/registry.py",
        "    SharedScales,\n",
        "",
        ("crossed effects, under a truth",),
    ),
    Switch(
        "multimodal-stand-in",
        "inference/choose.py",
        "may_stand_in = choice.by_run and",
        "may_stand_in = False and",
        ("location",),
    ),
    Switch("summed", "inference/registry.py", "    Summed,\n", "", ("potato",)),
    Switch(
        "summed-one-run",
        "inference/enumeration.py",
        "if not experiment.by_run or experiment.n_values != experiment.n_runs:",
        "if True:",
        ("potato",),
    ),
    Switch(
        "nested-one-run",
        "inference/nested/fused.py",
        "if not self.experiment.by_run:",
        "if True:",
        ("helicopter", "compartmental"),
    ),
    Switch(
        "nested-follow-runs",
        "inference/nested/fused.py",
        "if self._others is None or not self._others.follow(conditions, run):",
        "if True:",
        ("logistic4-48",),
    ),
    Switch(
        "nested-sum-outcomes",
        "inference/nested/other_runs.py",
        "return bool(experiment.supports[0] <= FEW_OUTCOMES)",
        "return False",
        ("logistic4-48",),
    ),
    Switch(
        "pooled-replicates",
        "model/experiment.py",
        "if not self.by_run or conditions.n_runs < WORTH_COUNTING:",
        "if True:",
        ("doses-1000, four doses",),
    ),
    Switch(
        "single-precision",
        "inference/nested/product.py",
        "np.float32 if magnitude < _SINGLE_PRECISION_LIMIT else np.float64",
        "np.float64",
        ("helicopter",),
    ),
    Switch(
        "extrapolation",
        "inference/nested/__init__.py",
        "if final:",
        "if False:",
        (
            "linear, 6 parameters, 5 nats, sil",
            "follow-up, reach 1, sil",
            "linear, 6 parameters, 5 nats, sel",
        ),
    ),
    Switch(
        "importance-one-run",
        "inference/importance/fused.py",
        "experiment.by_run and experiment.n_runs > 1",
        "False",
        ("student-t",),
    ),
    Switch(
        "fisher-scoring",
        "inference/importance/laplace.py",
        "_fisher_scoring if experiment.is_fast else secants",
        "secants",
        ("linear, 20 parameters, 30 nats, sil",),
    ),
]
