"""Check the responses' samplers and fast densities, on pairs of nearby parameters.

Responses are simulated at the parameters' base normals z, and scored there and at

    z' = √(1 − h²) z + h ε,    ε ~ N(0, I)

For any step h up to 1, z and z' are exchangeable, as the test in `balance.py` needs.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_ace.arrays import Array, Design, flatten
from pymc_ace.errors import UnsupportedModelError
from pymc_ace.graph.agreement import all_of, log, record_verdict, retry_with_checked_rules
from pymc_ace.graph.draws import Values, select_draws
from pymc_ace.graph.program import Program
from pymc_ace.model.checks import balance, prior_check
from pymc_ace.model.design_model import DesignModel
from pymc_ace.model.experiment import Conditions, Experiment
from pymc_ace.model.priors.prior import Sampler
from pymc_ace.model.responses.response import Response

# Errors allowed in a log-likelihood ratio: in nats, or relative to a ratio of over one nat.
_DENSITY_TOLERANCE = 1e-3
_PRODUCT_TOLERANCE = 0.01  # it is rounding, which averages out
_LEAST_AGREEMENT = 0.8  # of the values: each side may round or floor extreme draws in its own way
_RUNS_CHECKED = 256


class _Pairs(NamedTuple):
    """The model's values at z and at z', with the same responses."""

    here: Values
    there: Values
    directions: Array  # (z' − z) / h, (coordinates, draws)

    def log_ratio(self, response: Response) -> Array:
        return response.logp(self.there) - response.logp(self.here)


def _on_fewer_runs(experiment: Experiment, design: Design) -> Experiment:
    """With `design` for its base, or an even spread of its runs if those show as much."""
    conditions = experiment.conditions(design)
    if experiment.runs.resizable and experiment.n_runs > 2 * _RUNS_CHECKED:
        runs = np.linspace(0, experiment.n_runs - 1, _RUNS_CHECKED).round().astype(int)
        with suppress(ValueError, IndexError, AssertionError):  # it needs whole blocks, perhaps
            fewer = Conditions(experiment.select(conditions, runs).values, len(runs))
            return replace(experiment, base=fewer)
    return replace(experiment, base=conditions)


class _Simulation:
    """Experiments simulated at one design, to be scored under other parameters too."""

    def __init__(self, experiment: Experiment, design: Design, thorough: bool) -> None:
        experiment = _on_fewer_runs(experiment, design)
        self.experiment = experiment
        self._conditions = experiment.base
        self._n_draws = balance.affordable_draws(
            experiment.n_values, is_looped=not experiment.has_common_noise
        )
        if not thorough:
            self._n_draws //= 4
        self._rng = np.random.default_rng(0)
        z = self._rng.standard_normal((experiment.size + experiment.noise_size, self._n_draws))
        self._z = z[: experiment.size]
        parameters = experiment.draw(self._z)
        self._observed = experiment.simulate(parameters, self._conditions, z[experiment.size :])
        self.state = experiment.state(parameters, self._conditions, self._observed)
        self._tuned_steps: dict[tuple[str, bool], float] = {}

    def _pairs(self, steps: Array) -> _Pairs:
        """For the leading draws, as many as there are `steps`."""
        draws = slice(len(steps))
        z = self._z[:, draws]
        moved = np.sqrt(1 - steps**2) * z + steps * self._rng.standard_normal(z.shape)
        observed = select_draws(self._observed, draws)
        return _Pairs(
            here=select_draws(self.state, draws),
            there=self.experiment.state(self.experiment.draw(moved), self._conditions, observed),
            directions=(moved - z) / steps,
        )

    def _move(self, response: Response, steps: Array, *, jointly: bool) -> tuple[Array, Array]:
        """A `balance.Move`, for each of the response's cells or for all of them `jointly`."""
        pairs = self._pairs(steps)
        responses = [response]
        if self.experiment.responses_feed_others:
            # Given an earlier response, the two parameters are no longer exchangeable.
            responses = self.experiment.responses[: self.experiment.responses.index(response) + 1]
        log_ratio = np.vstack([flatten(pairs.log_ratio(each), len(steps)) for each in responses])
        if jointly:
            log_ratio = log_ratio.sum(0, keepdims=True)
        return log_ratio, pairs.directions

    def _tuned_step(self, response: Response, *, jointly: bool) -> float:
        key = (response.name, jointly)
        if key not in self._tuned_steps:
            move = partial(self._move, response, jointly=jointly)
            self._tuned_steps[key] = balance.tune_step(move)
        return self._tuned_steps[key]

    def _pilot_pairs(self, response: Response) -> _Pairs:
        step = self._tuned_step(response, jointly=False)
        return self._pairs(np.full(balance.PILOT_DRAWS, step))

    def _is_balanced(self, response: Response, *, jointly: bool) -> bool | None:
        move = partial(self._move, response, jointly=jointly)
        step = self._tuned_step(response, jointly=jointly)
        return balance.is_balanced(move, step, self._n_draws, self._rng)

    def sampler_follows_density(self, response: Response) -> bool | None:
        if response.is_custom:
            is_impossible = flatten(response.logp(self.state) == -np.inf).any(0)
            if is_impossible.mean() > balance.MOST_OUTSIDE_SUPPORT:
                return False
        if self.experiment.responses_feed_others:
            return self._is_balanced(response, jointly=True)
        # Cell by cell the test has most power; jointly, it sees noise that cells wrongly share.
        return all_of(self._is_balanced(response, jointly=jointly) for jointly in (False, True))

    def densities_match(self, fast: Response, general: Response) -> bool | None:
        """Whether a family's likelihood ratios are those of PyMC's `logp`."""

        def as_rounded(state: Values) -> Values:
            """PyMC sees only the response, and not its exact statistics."""
            return {key: value for key, value in state.items() if key not in fast.exact_keys}

        pairs = self._pilot_pairs(fast)
        pairs = pairs._replace(here=as_rounded(pairs.here), there=as_rounded(pairs.there))
        return _mostly_close(pairs.log_ratio(fast), pairs.log_ratio(general), _DENSITY_TOLERANCE)

    def _ratio_survives_product(self, pairs: _Pairs) -> bool | None:
        experiment = self.experiment
        n_draws = balance.PILOT_DRAWS
        statistics = experiment.statistics(pairs.here, self._conditions, n_draws)

        def as_product(state: Values) -> Array:
            natural = experiment.natural_parameters(state, self._conditions, n_draws)
            return (statistics * natural).sum((0, 1))

        def directly(state: Values) -> Array:
            return experiment.log_likelihood(state, self._conditions, n_draws).sum(0)

        return _mostly_close(
            ours=as_product(pairs.there) - as_product(pairs.here),
            theirs=directly(pairs.there) - directly(pairs.here),
            tolerance=_PRODUCT_TOLERANCE,
        )

    def product_keeps_precision(self) -> bool | None:
        """Whether likelihoods survive as sums of products, in which large terms cancel."""
        return all_of(
            self._ratio_survives_product(self._pilot_pairs(response))
            for response in self.experiment.responses
        )


def _mostly_close(ours: Array, theirs: Array, tolerance: float) -> bool | None:
    ours, theirs = np.broadcast_arrays(ours, theirs)
    # Cells that do not move would dilute a disagreement, so they count only if there is no other.
    counted = np.isfinite(theirs) & (theirs != 0)
    if not counted.any():
        counted = np.isfinite(theirs)
    if not counted.any():
        return None
    is_close = np.abs(ours - theirs) <= tolerance * (1 + np.abs(theirs))
    return bool(is_close[counted].sum() >= _LEAST_AGREEMENT * counted.sum())


def _mend_latent(model: DesignModel, simulation: _Simulation, latent: Sampler) -> Sampler | None:
    """None if its sampler is sound, or else PyMC's, which has been checked too."""
    program = prior_check.checked_sampler(
        model.dag, model.keys, latent.name, latent.program, simulation.state
    )
    if program is latent.program:
        return None
    return Sampler(latent.name, program)


def _mend_response(
    model: DesignModel, simulation: _Simulation, response: Response
) -> Response | None:
    """None if it is sound, or else one with PyMC's density or sampler, yet to be checked."""
    name = response.name
    if response.family:
        general = model.response(name, general=True)
        matches = retry_with_checked_rules(lambda: simulation.densities_match(response, general))
        record_verdict(f"The fast density of {name!r}", matches, "PyMC's had no finite value")
        if matches is False:
            log.info("The fast density of %r disagrees with PyMC's.", name)
            return replace(general, sampler=response.sampler)

    follows = simulation.sampler_follows_density(response)
    record_verdict(
        f"The sampler of {name!r}", follows, "too few of its draws have a finite density"
    )
    if follows is not False:
        return None
    if response.is_custom:
        cure = "Make its `random=` and `logp=` describe one distribution"
    elif response.sampler.uses_generators:
        cure = "Its values may be rounding onto a bound: narrow the priors, or model their logs"
    else:
        log.info("The sampler of %r disagrees with its log-density.", name)
        theirs = Program(model.keys, [model.dag.graphs[name]], model.design_names, generators=True)
        return replace(response, sampler=theirs)
    raise UnsupportedModelError(
        f"The values simulated for {name!r} do not follow its log-density, so no loss would be "
        f"right. {cure}."
    )


def checked_experiment(
    model: DesignModel, build: Callable[[], Experiment], designs: Sequence[Design]
) -> Experiment:
    """What `build` gives, once `model` has replaced every step that errs at one of `designs`."""
    experiment = build()
    product_verdicts = []
    for design in designs:
        thorough = design is designs[0]  # further designs are there for the gross faults
        simulation = _Simulation(experiment, design, thorough)
        n_sound = 0
        while n_sound < len(experiment.steps):
            step = experiment.steps[n_sound]
            mended: Sampler | Response | None
            if isinstance(step, Sampler):
                mended = _mend_latent(model, simulation, step)
            else:
                mended = _mend_response(model, simulation, step)
            if mended is not None:
                model.use(mended)
                experiment = build()
                simulation = _Simulation(experiment, design, thorough)
            if not isinstance(mended, Response):  # which needs another check
                n_sound += 1
        product_verdicts.append(not experiment.factorises or simulation.product_keeps_precision())
    keeps_precision = True in product_verdicts and False not in product_verdicts
    return replace(experiment, keeps_precision=keeps_precision)
