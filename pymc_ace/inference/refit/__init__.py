"""Fit each simulated data set by MCMC, as an analyst would fit the real one.

    ψₖⱼ ~ p(ψ | yₖ, ξ),    wₖⱼ = 1 / M

It suits any model that has a likelihood, so it is what the other methods must beat. It gives no
evidence, and so no self-information. A follow-up is fitted to the old and the new data together.
"""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_ace.arrays import Array, Design, flatten
from pymc_ace.batches import Effort
from pymc_ace.errors import UnsupportedModelError
from pymc_ace.graph.draws import Values
from pymc_ace.inference.base import Assessment, Method
from pymc_ace.inference.pilot import Pilot
from pymc_ace.inference.refit.fits import Fitting
from pymc_ace.inference.refit.samplers import Sampler, has_nutpie
from pymc_ace.model.blueprint import HAS_NEW_DATA, seen
from pymc_ace.scoring.posteriors import Posteriors
from pymc_ace.scoring.scores import Scores
from pymc_ace.scoring.term import Term
from pymc_ace.simulation.data import DataSets

_DRAWS = 700  # of two chains together
_FEWEST_THREADS = 16  # that wait for workers, whose number an executor does not tell

# The cost of a fit, in seconds.
_GRADIENTS = 20_000
_PER_FIT = 0.06
_PER_CALL_OF_PYMC = 7e-5  # its samplers take their steps in Python
_PER_FAMILY_VALUE = 1.2e-8
_PER_OTHER_VALUE = 6e-8
_PER_UNKNOWN = 3e-8
_PER_STEP = 5e-7  # of a graph

# How closely a fit to the old data must match `posterior=`, in its sds: a root mean square.
_MOST_SHIFT = 0.35
_MOST_LOG_SPREAD = 0.25
_CHECK_DRAWS = 3 * _DRAWS  # of that fit
_GIVEN_DRAWS = 4096  # of `posterior=`
_BULK = (0.005, 0.995)  # its quantiles, at which both sets of draws are clipped

_SLOW_SECONDS = 30  # from which nutpie is worth a mention


@dataclass(frozen=True)
class Refit(Method):
    """By the No-U-Turn sampler of Hoffman and Gelman (2014), or PyMC's other step methods."""

    fitting: Fitting | None = field(default=None, compare=False)

    name = "refit"
    requirement = (
        'estimator="refit" needs a likelihood, and gives no evidence, so it serves SEL, Decision '
        "and the other losses that read posterior draws, but not SIL"
    )
    patience = 30.0
    precision = 0.02
    setup_seconds = 15.0
    is_last_resort = True

    @classmethod
    def applies(cls, term: Term) -> bool:
        return term.is_whole and not term.is_information and term.experiment.blueprint is not None

    @classmethod
    def assess(cls, term: Term, pilot: Pilot) -> Assessment:
        """Each fit is judged by itself. A posterior's own draws are the best truths that it has."""
        return Assessment.trusted(cls(term.on_own_draws() or term, _DRAWS))

    @property
    def cost(self) -> float:
        experiment = self.term.experiment
        per_value = _PER_FAMILY_VALUE if experiment.is_fast else _PER_OTHER_VALUE
        gradient = per_value * experiment.n_terms + _PER_UNKNOWN * experiment.size
        if experiment.blueprint.is_follow_up:  # the old runs have a graph of their own
            old_terms = experiment.n_terms * experiment.runs.count / experiment.n_runs
            n_steps = sum(response.density.n_steps for response in experiment.responses)
            gradient += per_value * old_terms + _PER_STEP * n_steps
        if not has_nutpie():
            gradient += _PER_CALL_OF_PYMC
        return _PER_FIT + _GRADIENTS * gradient * self.inner / _DRAWS

    @property
    def smallest_batch(self) -> int:
        return 2

    @property
    def is_fused(self) -> bool:
        return False

    def bias(self, scores: Scores) -> float:
        return 0.0

    @property
    def remarks(self) -> tuple[str, ...]:
        if has_nutpie() or self.least_seconds() < _SLOW_SECONDS:
            return ()
        return (
            "Each simulated data set was refitted by PyMC's own samplers. With nutpie installed "
            '(the extra "pymc-ace[nutpie]") that is several times as fast.',
        )

    @contextmanager
    def at_work(self, design: Design, effort: Effort) -> Iterator[tuple["Refit", Effort]]:
        effort.report(0, "Compiling the model, to refit it")
        example = self.term.simulation(1, seed=0).run(design, self.term.free)
        sampler = _sampler_for(example.data)
        with closing(Fitting(sampler, effort.cores, effort.executor)) as fitting:
            if self.term.experiment.blueprint.is_follow_up:
                _check_old_data(fitting, example.data)
            # The threads only wait for their fits, so enough of them keep every worker busy.
            threads = 1 if fitting.is_in_process else max(2 * effort.cores, _FEWEST_THREADS)
            yield replace(self, fitting=fitting), replace(effort, waiting_threads=threads)

    def infer(self, data: DataSets, seed: int) -> Posteriors:
        fitting = self.fitting or Fitting(_sampler_for(data), cores=1, executor=None)
        fits = fitting.fits([_as_data(data, k) for k in range(len(data))], self.inner, seed)
        if len(fits) > 1 and not any(fit.draws for fit in fits):
            raise _unfittable(fits[0].error)
        draws = [fit.draws or self._from_prior(data) for fit in fits]
        parameters: Values = {
            name: np.concatenate([each[name] for each in draws], axis=-1) for name in draws[0]
        }
        equal = Posteriors.from_log_weights(data, parameters, np.zeros((len(data), self.inner)))
        return replace(equal, evidence=None, failed=np.array([fit.has_failed for fit in fits]))

    def _from_prior(self, data: DataSets) -> dict[str, Array]:
        """A study that cannot be fitted teaches nothing. It is counted among the failures."""
        experiment = data.experiment
        z = np.random.default_rng(0).standard_normal((experiment.size, self.inner))
        state = experiment.state(experiment.draw(z), data.conditions)
        return {name: state[name] for name in experiment.blueprint.source.dag.free}


def _unfittable(error: str) -> UnsupportedModelError:
    return UnsupportedModelError(
        f"The model cannot be refitted: {error}. Check that pm.sample can fit it."
    )


def _as_data(data: DataSets, which: int, has_new_data: bool = True) -> dict[str, Array]:
    """The values of the refitted model's `pm.Data`."""
    placeholders = data.experiment.blueprint.source.dag.placeholders
    values = {HAS_NEW_DATA: np.array(float(has_new_data))}
    for response in data.experiment.responses:
        y = data.responses[response.name][..., which]
        values[seen(response.name)] = np.array(y, placeholders[response.name].type.dtype, order="C")
    return values


def _sampler_for(data: DataSets) -> Sampler:
    first = {r.name: data.responses[r.name][..., 0] for r in data.experiment.responses}
    try:
        return Sampler(data.experiment.blueprint.build(data.conditions, first))
    except UnsupportedModelError:
        raise
    except (TypeError, ValueError, KeyError) as error:
        raise UnsupportedModelError(
            f"The model cannot be rebuilt for this design, to refit it ({error}). Declare it with "
            "as many runs as the design has."
        ) from error


def _check_old_data(fitting: Fitting, example: DataSets) -> None:
    """The old data stand in for `posterior=`, so they must be what it was fitted to."""
    experiment = example.experiment
    [fit] = fitting.fits([_as_data(example, 0, has_new_data=False)], _CHECK_DRAWS, seed=0)
    if not fit.draws:
        raise _unfittable(fit.error)
    given = experiment.prior.sample(_GIVEN_DRAWS)
    for name in experiment.blueprint.source.parameters:
        if not _agree(flatten(fit.draws[name]), flatten(given[name])):
            raise UnsupportedModelError(
                f"A follow-up is refitted on the old and new data together, but the data that the "
                f"model holds do not give `posterior=`: they differ in {name!r}. Pass the model as "
                "it was when it was fitted."
            )


def _agree(ours: Array, theirs: Array) -> bool:
    """Draws (elements, draws). Their means and sds are taken without the extremes."""
    limits = np.quantile(theirs.astype(float), _BULK, axis=1, keepdims=True)
    ours = np.clip(ours, *limits)
    theirs = np.clip(theirs, *limits)
    rounding = 1e-9 * np.abs(theirs).max(1) + 1e-300  # all that a constant element has for an sd
    sd = theirs.std(1) + rounding
    shift = (ours.mean(1) - theirs.mean(1)) / sd
    log_spread = np.log((ours.std(1) + rounding) / sd)
    means_agree = np.mean(shift**2) < _MOST_SHIFT**2
    spreads_agree = np.mean(log_spread**2) < _MOST_LOG_SPREAD**2
    return bool(means_agree and spreads_agree)
