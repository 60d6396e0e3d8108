"""How much work the D, A, E and V losses put into the Fisher information, and what that costs."""

from dataclasses import dataclass, replace

from pymc_ace.inference.pilot import power_of_two
from pymc_ace.model.fisher.fisher_model import FisherModel
from pymc_ace.model.fisher.outcomes import SIMULATED_PER_NODE


@dataclass(frozen=True, kw_only=True)
class Accuracy:
    """The work that goes into the information, at each draw from the prior."""

    nodes: int  # of an integral over a response
    groups: int | None  # simulated, where random effects enter nonlinearly; None linearises those
    effect_nodes: int  # of the integral over a group's effects


PROBE = Accuracy(nodes=12, groups=96, effect_nodes=8)  # the checks at set-up need only a rank


def search_accuracy(level: int, *, is_constant: bool, simulates_responses: bool) -> Accuracy:
    """Enough to rank designs. `is_constant` says that one draw stands for the whole prior."""
    if level == 0:
        accuracy = Accuracy(nodes=30, groups=128, effect_nodes=8)
    else:
        accuracy = Accuracy(nodes=48, groups=256, effect_nodes=8)
    if not is_constant:
        return accuracy
    # No other draws average out the integral's error, so it needs more nodes.
    nodes = 96
    if simulates_responses:
        nodes *= 4**level
    return replace(accuracy, nodes=nodes, groups=2048 if level else 128)


def estimate_accuracy(model: FisherModel, *, is_constant: bool, asked_draws: int) -> Accuracy:
    """For a reported loss. `asked_draws` is the user's least number for each batch."""
    if not is_constant:
        return Accuracy(nodes=96, groups=768, effect_nodes=32)
    # The work that the prior's draws would take goes into the integrals, and the user's `draws`
    # can only mean experiments to simulate.
    groups = model.experiment.groups
    n_groups = groups.by_group.shape[1] if groups else 0
    return Accuracy(
        nodes=max(384, asked_draws // SIMULATED_PER_NODE),
        groups=max(1536, asked_draws * n_groups),
        effect_nodes=32,
    )


def default_draws(model: FisherModel, most: int) -> int:
    """From the prior: as many as keep a sample's arrays to about a million elements."""
    if model.simulates_groups:
        return 4  # each has a hundred simulated groups or more
    experiment = model.experiment
    outcomes = 1 if experiment.is_fast else 64
    elements = model.size * (model.size + experiment.n_values * outcomes)
    if model.integrated:  # a covariance matrix for each group
        n_groups = experiment.groups.by_group.shape[1]
        elements *= 1 + experiment.n_values // n_groups
    return power_of_two(2**20 / elements, least=16, most=most)


# A search's cost is a formula and no timing, so that a seed repeats.
_OVERHEAD = 2.5e-3  # seconds for the calls
QUADRATURE_OVERHEAD = 3e-2  # seconds to place the nodes, and for a much longer derivative
_SECONDS = 1e-8  # for a unit of work, which is a step of a factorisation
_SLOPE_WORK = 20  # units for a score that has a formula
_QUADRATURE_SLOPE_WORK = 800  # and for a sum over outcomes


def search_cost(model: FisherModel, draws: int, linearised: bool = False) -> float:
    """Rough seconds for a sweep's work on one coordinate."""
    if model.integrated:
        return _marginal_cost(model, draws, linearised)
    experiment = model.experiment
    overhead = _OVERHEAD if experiment.is_fast else QUADRATURE_OVERHEAD
    slope_work = _SLOPE_WORK if experiment.is_fast else _QUADRATURE_SLOPE_WORK
    work = model.size * (model.size**2 / 3 + slope_work)  # a Cholesky factor, and the scores
    runs = 1 if experiment.by_run else experiment.n_runs
    return overhead + draws * work * runs * _SECONDS


def _marginal_cost(model: FisherModel, draws: int, linearised: bool) -> float:
    """With random effects, each candidate that a sweep scores is worked out in full."""
    experiment = model.experiment
    candidates = 14
    group_size = experiment.n_values / experiment.groups.by_group.shape[1]
    # A linear group has a row of its covariance for each value. Others are simulated, with nodes.
    repeats = experiment.n_values if experiment.groups.is_linear or linearised else 2000
    values = repeats * group_size
    work = draws * (model.size + 2) * values * 6
    return candidates * (_OVERHEAD + work * _SECONDS)
