"""Check the responses' samplers and fast densities, on pairs of nearby parameters."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pymc_ace.arrays import Array, Design, flatten
from pymc_ace.errors import UnsupportedModelError
from pymc_ace.graph.agreement import all_of, log, note, patiently
from pymc_ace.graph.draws import Values, select_draws
from pymc_ace.graph.program import Program
from pymc_ace.model.checks import balance, prior_check
from pymc_ace.model.design_model import DesignModel
from pymc_ace.model.experiment import Conditions, Experiment
from pymc_ace.model.priors.prior import Sampler
from pymc_ace.model.responses.response import Response

_MOST_OUTSIDE = 0.05  # of the draws: rounding puts a few on a bound
_ROUNDING = 0.01  # nats in a log-likelihood, which averages out
_HALVINGS = 10
_EDGE_DROP = 25.0  # nats; a density that fades further before it vanishes has only underflowed


class Trial:
    """Experiments simulated at one setting, to be scored under other parameters too."""

    def __init__(self, experiment: Experiment, conditions: Conditions, is_first: bool) -> None:
        self.experiment, self.conditions = experiment, conditions
        self._rng = np.random.default_rng(0)
        self.draws = balance.affordable_draws(experiment.n_values, not experiment.has_common_noise)
        self.draws //= 1 if is_first else 4  # further designs are there for the gross faults
        z = self._rng.standard_normal((experiment.size + experiment.noise_size, self.draws))
        self._z = z[: experiment.size]
        parameters = experiment.draw(self._z)
        self.observed = experiment.simulate(parameters, conditions, z[experiment.size :])
        self.state = experiment.state(parameters, conditions, self.observed)
        self._steps: dict[tuple[str, bool], float] = {}

    def _nearby(self, steps: Array) -> tuple[Values, Values, Array]:
        """The first draws' states, and others that are exchangeable with them."""
        few, experiment = slice(len(steps)), self.experiment
        direction = self._rng.standard_normal(self._z[:, few].shape)
        moved = np.sqrt(1 - steps**2) * self._z[:, few] + steps * direction
        observed = select_draws(self.observed, few)
        there = experiment.state(experiment.draw(moved), self.conditions, observed)
        return select_draws(self.state, few), there, (moved - self._z[:, few]) / steps

    def _move(self, response: Response, jointly: bool, steps: Array) -> tuple[Array, Array]:
        here, there, moves = self._nearby(steps)
        responses = [response]
        if self.experiment.responses_feed_others:
            # Given an earlier response, the two parameters are no longer exchangeable.
            responses = self.experiment.responses[: self.experiment.responses.index(response) + 1]
        changes = np.vstack([flatten(r.logp(there) - r.logp(here), len(steps)) for r in responses])
        return changes.sum(0, keepdims=True) if jointly else changes, moves

    def _step(self, response: Response, jointly: bool = False) -> float:
        if (response.name, jointly) not in self._steps:
            move = partial(self._move, response, jointly)
            self._steps[response.name, jointly] = balance.telling_step(move)
        return self._steps[response.name, jointly]

    def _pairs(self, response: Response) -> tuple[Values, Values]:
        return self._nearby(np.full(balance.PILOT_DRAWS, self._step(response)))[:2]

    def sampler_follows_density(self, response: Response) -> bool | None:
        if response.is_custom:
            outside = flatten(response.logp(self.state) == -np.inf).any(0)
            if outside.mean() > _MOST_OUTSIDE:
                return False
        # Cell by cell the test has most power; jointly, it sees noise that cells wrongly share.
        return all_of(
            balance.is_balanced(
                partial(self._move, response, jointly),
                self._step(response, jointly),
                self.draws,
                self._rng,
            )
            for jointly in ([True] if self.experiment.responses_feed_others else [False, True])
        )

    def densities_match(self, fast: Response, general: Response) -> bool | None:
        """Whether a family's likelihood ratios are those of PyMC's `logp`."""
        here, there = (
            {key: value for key, value in state.items() if key not in fast.exact_keys}
            for state in self._pairs(fast)
        )
        ours, theirs = (r.logp(there) - r.logp(here) for r in (fast, general))
        return _mostly_close(ours, theirs, 1e-3)

    def product_keeps_precision(self) -> bool | None:
        """Whether likelihoods survive as sums of products, in which large terms cancel."""
        experiment, count = self.experiment, balance.PILOT_DRAWS
        verdicts = []
        for response in experiment.responses:
            ends, products, direct = self._pairs(response), [], []
            statistics = experiment.statistics(ends[0], self.conditions, count)
            for state in ends:
                natural = experiment.natural_parameters(state, self.conditions, count)
                products.append((statistics * natural).sum((0, 1)))
                direct.append(experiment.log_likelihood(state, self.conditions, count).sum(0))
            change = direct[1] - direct[0]
            verdicts.append(_mostly_close(products[1] - products[0], change, _ROUNDING))
        return all_of(verdicts)


def _mostly_close(ours: Array, theirs: Array, tolerance: float) -> bool | None:
    """Either may round or floor a few extreme draws in its own way."""
    ours, theirs = np.broadcast_arrays(ours, theirs)
    # Cells that do not move would dilute a disagreement, so they count only if there is no other.
    known = np.isfinite(theirs) & (theirs != 0)
    if not known.any():
        known = np.isfinite(theirs)
    if not known.any():
        return None
    close = np.abs(ours - theirs) <= tolerance * (1 + np.abs(theirs))
    return bool(close[known].sum() >= 0.8 * known.sum())


def _replacement(model: DesignModel, trial: Trial, step: Response | Sampler) -> Response | Sampler:
    """`step` if it is sound, or else one that leans more on PyMC."""
    dag, name = model.dag, step.name
    if isinstance(step, Sampler):
        program = prior_check.checked_sampler(dag, model.keys, name, step.program, trial.state)
        return step if program is step.program else Sampler(name, program)
    general = model.response(name, general=True) if step.family else step
    if step.family:
        matches = patiently(lambda: trial.densities_match(step, general))
        note(f"The fast density of {name!r}", matches, "PyMC's had no finite value")
        if matches is False:
            log.info("The fast density of %r disagrees with PyMC's.", name)
            return replace(general, sampler=step.sampler)
    follows = trial.sampler_follows_density(step)
    note(f"The sampler of {name!r}", follows, "too few of its draws have a finite density")
    if follows is not False:
        return step
    if not (step.sampler.uses_generators or step.is_custom):
        log.info("The sampler of %r disagrees with its log-density.", name)
        graphs = [dag.graphs[name]]
        return replace(
            step, sampler=Program(model.keys, graphs, model.design_names, generators=True)
        )
    cure = "Make its `random=` and `logp=` describe one distribution"
    if not step.is_custom:
        cure = "Its values may be rounding onto a bound: narrow the priors, or model their logs"
    raise UnsupportedModelError(
        f"The values simulated for {name!r} do not follow its log-density, so no loss would be "
        f"right. {cure}."
    )


def checked_experiment(
    model: DesignModel, build: Callable[[], Experiment], designs: Sequence[Design]
) -> Experiment:
    """What `build` gives, once `model` has replaced every step that errs at one of `designs`."""
    experiment = build()
    precise = []
    for design in designs:
        trial = Trial(experiment, experiment.conditions(design), design is designs[0])
        for k in range(len(experiment.steps)):
            while (step := _replacement(model, trial, experiment.steps[k])) is not experiment.steps[
                k
            ]:
                model.use(step)
                experiment = build()
                trial = Trial(experiment, experiment.conditions(design), design is designs[0])
                if isinstance(step, Sampler):  # which has been checked already
                    break
        precise.append(not experiment.factorises or trial.product_keeps_precision())
    keeps_precision = True in precise and False not in precise
    return replace(experiment, keeps_precision=keeps_precision)


def moving_range(
    experiment: Experiment, conditions: Conditions, here: Values, names: Sequence[str]
) -> tuple[str, str] | None:
    """A response whose density vanishes abruptly as a parameter moves, and that parameter."""
    draws = max(value.shape[-1] for value in here.values())
    z = np.random.default_rng(0).standard_normal((experiment.noise_size, draws))
    observed = experiment.simulate(here, conditions, z)
    for response in (r for r in experiment.responses if r.family is None):

        def logp(changes: Values, response: Response = response) -> Array:
            state = experiment.state(here | observed | changes, conditions)
            return flatten(response.logp(state), draws)

        own = logp({})
        valid = np.isfinite(own).all(0)
        for name in names:
            inside, outside = here[name], np.roll(here[name], 1, -1)
            crosses = valid & np.roll(valid, 1) & ~np.isfinite(logp({name: outside})).all(0)
            for _ in range(_HALVINGS if crosses.any() else 0):
                middle = (inside + outside) / 2
                finite = np.isfinite(logp({name: middle})).all(0)
                inside = np.where(finite, middle, inside)
                outside = np.where(finite, outside, middle)
            if crosses.any():
                beyond = logp({name: outside})
                # Invalid parameters spoil any response, even one that is drawn under them.
                again = experiment.simulate(here | {name: outside}, conditions, z)
                allowed = np.isfinite(logp({name: outside} | again)).all(0)
                abrupt = ~np.isfinite(beyond) & (own - logp({name: inside}) < _EDGE_DROP)
                if (crosses & allowed & abrupt.any(0)).sum() > 2:
                    return response.name, name
    return None
