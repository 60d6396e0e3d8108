"""Switches for the stages of a search, and for what it may assume of a `Scheme`."""

import numpy as np
import pytensor.tensor as pt
from problems import compartmental, doses, epidemic, location, screening
from reference import linear_model

import pymc_ace as ace
from switches import Switch


def polynomial(n_runs, degree=2, domain=(-1, 1), loss="d"):
    model = linear_model(lambda x: x[:, None] ** np.arange(degree + 1), n_runs, degree + 1)
    return {"space": {"x": domain}, "loss": loss, "model": model}


def surface(n_runs, n_factors=3, domain=(-1, 1)):
    """A full quadratic."""
    first, second = np.triu_indices(n_factors)

    def terms(x):
        return pt.concatenate([x[:, :1] ** 0, x, x[:, first] * x[:, second]], axis=1)

    model = linear_model(terms, (n_runs, n_factors), 1 + n_factors + len(first))
    return {"space": {"x": domain}, "loss": "d", "model": model}


def narrow_peak(centre=0.3712):
    """No line of a sweep is likely to meet the peak."""

    def terms(x):
        return pt.stack([0 * x + 1, x + 3 * pt.exp(-(((x - centre) / 1e-3) ** 2))], 1)

    return {"space": {"x": (0, 1)}, "loss": "d", "model": linear_model(terms, 4, 2), "starts": 1}


def waves_without_time():
    model = linear_model(lambda x: pt.cos(x[:, None] * np.arange(21)), 100, 21)
    return {"space": {"x": (0, np.pi)}, "loss": "d", "model": model, "max_time": 1e-6}


def spaced_times():
    return compartmental(1.0) | {"n_runs": 6, "starts": 2}


def short_epidemic(loss="sil"):
    method = ace.ACE(max_sweeps=2)
    return epidemic() | {"loss": loss, "n_runs": 3, "starts": 1, "method": method}


SEARCHES = {
    "doses-40": lambda: doses(40),
    "doses-40-unguided": lambda: doses(40) | {"method": ace.ACE(guide=False), "starts": 2},
    "doses-12": lambda: doses(12),
    "epidemic-3": short_epidemic,
    "location-12": lambda: location() | {"n_runs": 12, "starts": 1},
    "narrow-peak": narrow_peak,
    "quadratic-1200": lambda: polynomial(1200),
    "quadratic-1200-listed": lambda: polynomial(1200, domain=ace.Levels(np.linspace(-1, 1, 41))),
    "screening-timed": lambda: screening() | {"max_time": 5},
    "spaced-times": spaced_times,
    "surface-14": lambda: surface(14),
    "waves-without-time": waves_without_time,
}


def without_flag(flag, *workloads):
    """Every `Scheme` denies it, whatever made the scheme."""
    anchor = "    @property\n    def is_precise("
    denial = f"    def __post_init__(self):\n        object.__setattr__(self, {flag!r}, False)\n\n"
    return Switch(flag.replace("_", "-"), "expected_loss.py", anchor, denial + anchor, workloads)


FLAGS = [
    without_flag("favours_approximation", "poisson-0.75"),
    without_flag("starts_slowly", "epidemic-3"),
    without_flag("noiseless", "surface-14"),
    without_flag("sums_outcomes", "doses-40-unguided"),
    without_flag("multimodal", "location-12"),
    without_flag("by_counts", "doses-100"),
    without_flag("smooth", "spaced-times"),
]

SCOUTING = [
    Switch(
        "scouting-sweep",
        "search/scout.py",
        "if not wants_sweep or",
        "if True or",
        ("poisson-0.75", "spaced-times"),
    ),
    Switch(
        "approximation-throughout",
        "search/problem.py",
        "return tuned.accurate_approximation(x) or tuned",
        "return tuned",
        ("doses-40",),
    ),
]

STARTS = [
    Switch(
        "perturbed-starts",
        "search/multistart.py",
        "elif leaders and parent is not None:",
        "elif False:",
        ("screening-timed",),
    ),
    Switch(
        "refinement",
        "search/multistart.py",
        "if is_unrefined and is_finalist and",
        "if False and",
        ("doses-12", "helicopter", "spaced-times"),
    ),
    Switch(
        "two-starts-if-convex",
        "search/multistart.py",
        "if is_all_but_convex:",
        "if False:",
        ("quadratic-1200",),
    ),
    Switch(
        "undoing-harm",
        "search/start.py",
        "if became_invalid or gain.is_harm(start.level, problem.scheme.exact):",
        "if became_invalid:",
        ("doses-12",),
    ),
]

SCORING = [
    Switch(
        "kept-test-batches",
        "search/judge.py",
        "if index >= _KEPT_BATCHES:",
        "if True:",
        ("compartmental",),
    ),
    Switch(
        "one-sided-differences",
        "search/objective.py",
        "if self.scheme.step <= SMALL_STEP:",
        "if False:",
        ("field",),
    ),
    Switch(
        "no-test-if-exact",
        "search/sweep.py",
        "        if self.scheme.exact:\n            return ExactJudge(self.objective)\n",
        "",
        ("surface-14",),
    ),
    Switch(
        "gradient-by-run",
        "search/objective.py",
        "if self.scheme.by_run and len(space.rows):",
        "if False:",
        ("surface-14",),
    ),
]

FINISH = [
    Switch(
        "known-rivals",
        "search/finish.py",
        "rival = _best_rival(problem, search, deadline)",
        "rival = None",
        ("waves-without-time",),
    ),
    Switch(
        "random-rivals",
        "search/finish.py",
        "for _ in range(_RANDOM_RIVALS):",
        "for _ in ():",
        ("waves-without-time",),
    ),
    Switch(
        "rescoring-finalists",
        "search/finish.py",
        "if len(finalists) > 1:",
        "if False:",
        ("spaced-times",),
    ),
    Switch(
        "rival-from-the-bound",
        "search/bound.py",
        "    sweep = Sweep(problem, np.random.default_rng(problem.seed), deadline)\n",
        "    return x, bound\n",
        ("narrow-peak",),
    ),
]

# These spend a little of the loss on having fewer settings, so the score alone cannot judge them.
TIDYING = [
    Switch(
        "merging-clusters",
        "search/tidy.py",
        "    x = merge_clusters(space, objective, x, _NEGLIGIBLE * problem.scale(loss))\n",
        "",
        ("doses-12",),
    ),
    Switch(
        "fewer-settings",
        "search/tidy.py",
        "while (fewer := _simpler(sweep, allowance, x)) is not None:",
        "while False:",
        ("doses-40",),
    ),
    Switch(
        "sweep-after-a-merger",
        "search/tidy.py",
        "if smaller.sweep_seconds < _REPAIR_SECONDS:",
        "if False:",
        ("doses-40",),
    ),
]

SWITCHES = FLAGS + SCOUTING + STARTS + SCORING + FINISH + TIDYING
ESTIMATES = {}
