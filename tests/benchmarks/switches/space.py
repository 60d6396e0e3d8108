"""Switches for finding the ties in a space, and for reaching its feasible part."""

import numpy as np
import pytensor.tensor as pt
from reference import linear_model

import pymc_ace as ace
from switches import Switch
from switches.search import polynomial

RUNS = np.arange(24)
# The block of each run.
BLOCKS = {
    "consecutive": RUNS // 4,
    "in-turn": RUNS % 6,
    "mirrored": np.minimum(RUNS, RUNS[::-1]),
    "shuffled": np.random.default_rng(0).permutation(RUNS % 6),
}
# Ways to say that each block has one setting, from the range within each.
RULES = {
    "sum": lambda ranges: -ranges.sum(),
    "worst": lambda ranges: -ranges.max(),
    "yes-or-no": lambda ranges: -float(ranges.any()),
}


def constrained(n_runs, rule, domain=(-1, 1)):
    given = {"constraints": [lambda design: rule(design["x"])], "starts": 2}
    return polynomial(n_runs, domain=domain) | given


def blocked(layout, rule):
    members = [RUNS[BLOCKS[layout] == block] for block in np.unique(BLOCKS[layout])]
    levels = ace.Levels([-1, -0.5, 0, 0.5, 1])
    return constrained(len(RUNS), lambda x: RULES[rule](np.ptp(x[members], axis=1)), levels)


def equal_spacing(x):
    return -np.ptp(np.diff(x))


def large_budget():
    brief = {"starts": 1, "method": ace.ACE(max_sweeps=1, polish=False)}
    return constrained(400, lambda x: 40 - np.square(x).sum()) | brief


def either_or():
    """A blend has at most one of the first two ingredients, and at most one of the others."""

    def terms(x):
        return pt.concatenate([x, x[:, :2] * x[:, 2:]], axis=1)

    rule = [lambda design: -design["x"][:, ::2] * design["x"][:, 1::2]]
    model = linear_model(terms, (6, 4), 6)
    space = {"x": ace.Simplex()}
    return {"space": space, "loss": "d", "model": model, "constraints": rule, "starts": 2}


def either_or_in_a_box():
    """Only one factor may be on, and off is inside its range."""
    model = linear_model(lambda x: pt.concatenate([x, x**2], axis=1), (6, 3), 6)
    rule = [lambda design: 1 - (design["x"] != 0).sum(1)]
    return {"space": {"x": (-1, 1)}, "loss": "d", "model": model, "constraints": rule, "starts": 2}


SEARCHES = {
    **{
        f"{layout}, {rule}": lambda layout=layout, rule=rule: blocked(layout, rule)
        for layout in BLOCKS
        for rule in RULES
    },
    "budget-400": large_budget,
    "either-or": either_or,
    "either-or-in-a-box": either_or_in_a_box,
    "equal-spacing": lambda: constrained(7, equal_spacing),
    "equal-spacing-large": lambda: constrained(7, equal_spacing, domain=(0, 1e5)),
    "groups-of-four": lambda: constrained(12, lambda x: np.unique(x, return_counts=True)[1] - 4),
}
ESTIMATES = {}


def without_guess(guess, *workloads):
    loop = "for guess in _GUESSES:"
    others = f"for guess in (each for each in _GUESSES if each is not {guess}):"
    return Switch(f"guess{guess.replace('_', '-')}", "space/ties.py", loop, others, workloads)


SWITCHES = [
    without_guess("_consecutive", "consecutive, yes-or-no"),
    without_guess("_in_turn", "in-turn, yes-or-no"),
    without_guess("_mirrored", "mirrored, yes-or-no"),
    without_guess("_interacting", "shuffled, sum"),
    without_guess("_opposed", "shuffled, worst"),
    Switch(
        "exactly-on-the-plane",
        "space/planes.py",
        "Reduction(within, self.kept, within.exactly)",
        "Reduction(within, self.kept, within.expand)",
        ("equal-spacing-large",),
    ),
    Switch(
        "repair-in-blocks",
        "space/feasible.py",
        "for blocked in _in_blocks(space, x):",
        "for blocked in ():",
        ("groups-of-four",),
    ),
    Switch(
        "repair-by-zeros",
        "space/feasible.py",
        "        yield descend(space, start, unmet_constraints, rng, trials=_zero)\n",
        "",
        ("either-or", "either-or-in-a-box"),
    ),
    Switch(
        "repair-of-few-settings",
        "space/feasible.py",
        "if space.has_many_runs and space.row_of_run is None and space.size > MOST_FOR_SLSQP:",
        "if False:",
        ("budget-400",),
    ),
    Switch(
        "faces",
        "space/faces.py",
        "if not space.constraints or not len(free):",
        "if True:",
        ("either-or",),
    ),
    Switch(
        "points-on-bounds",
        "space/box.py",
        "        u = np.where(self.is_discrete, u, np.clip(2 * u - 0.5, 0, 1))\n",
        "",
        ("surface-14",),
    ),
    Switch(
        "sparse-mixtures",
        "space/box.py",
        "u[:, rows] = _sparse_mixtures(rng, count, *rows.shape)",
        "pass",
        ("either-or",),
    ),
]
