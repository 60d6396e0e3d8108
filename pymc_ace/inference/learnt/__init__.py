"""Posteriors that are learnt from simulations, for models without a likelihood.

    (ψⱼ, yⱼ) ~ p(ψ) p(y | ψ, ξ),    j = 1 … N;    p(ψ | y, ξ) ≈ the ψⱼ whose yⱼ is like y

A regression of ψ on y says which are alike, and moves them to y (`library.py`). N is doubled until
that no longer helps. A search fits a quicker regression at every design, and scores each simulation
by the fit without it.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from importlib.util import find_spec

import numpy as np

from pymc_ace.arrays import Array, Design
from pymc_ace.batches import Effort, run_batches
from pymc_ace.errors import UnsupportedModelError, quoted
from pymc_ace.graph.simulators import SimulatorError, simulating_on
from pymc_ace.inference.base import Assessment, Method
from pymc_ace.inference.learnt.library import Library, Simulations, seen
from pymc_ace.inference.learnt.regression import Ridge
from pymc_ace.inference.pilot import Pilot
from pymc_ace.scoring.posteriors import Posteriors
from pymc_ace.scoring.scores import ScoredSample, Scores
from pymc_ace.scoring.term import Term
from pymc_ace.simulation.data import DataSets
from pymc_ace.simulation.simulate import Simulation

_PART = 256  # simulations with one seed
_SIZES = (8192, 16_384, 32_768)  # of the library, in turn
_STEPS_PER_SIMULATION = 0.12  # of a network's training
_NEIGHBOURS = 512
_FOR_DENSITY = 1024  # neighbours, as the noise in a density loosens the bound
_SEARCH_SIZE = 1024  # of the library, where a search needs whole posteriors
_SEARCH_NEIGHBOURS = 128
_TIMES_OUTER = 4  # a regression needs more experiments than a search's sample usually has

# The gain from doubling the library: the largest fall in the log of a parameter's error.
_SETTLED = 0.005
_MOST_GAIN = 0.05
_MOST_SHIFT = 0.35  # of the posterior means under a truth, in standard deviations
_INTERVAL = 0.9
_MOST_MISCOVERAGE = 0.1  # in any of so many parts of the data sets
_COVERAGE_PARTS = 4
_CHECKED = 1024  # data sets

_SECONDS_PER_SIMULATION = 1e-4  # a guess, as the simulator is the user's
_SECONDS_PER_NEIGHBOUR = 8e-7


@dataclass(frozen=True)
class Learnt(Method):
    """After Beaumont, Zhang and Balding (2002), Genetics 162, 2025-2035. `inner` are neighbours."""

    library: Library | None = field(default=None, compare=False)
    failed_checks: tuple[str, ...] = ()

    name = "learnt"
    precision = 0.015
    patience = 8.0

    @classmethod
    def applies(cls, term: Term) -> bool:
        return term.is_whole and not term.experiment.has_likelihood and not term.is_information

    @classmethod
    def assess(cls, term: Term, pilot: Pilot) -> Assessment:
        """It checks itself as it learns."""
        if find_spec("sklearn") is None:
            raise ImportError(
                "A model without a likelihood needs scikit-learn. Install it, or the extra "
                '"pymc-ace[learnt]".'
            )
        prior = term.experiment.prior
        kinds = np.array(prior.kinds)
        if opaque := [name for name, own in prior.coordinates.items() if "opaque" in kinds[own]]:
            raise UnsupportedModelError(
                f"Nothing can be learnt of {quoted(opaque)} without a likelihood, as it has a "
                "random generator of its own. Declare it with `dist=`, or leave it out of the loss."
            )
        if not pilot.for_search:
            neighbours = _FOR_DENSITY if term.scorer.fits_density else _NEIGHBOURS
            return Assessment.trusted(cls(term, neighbours))
        if term.truth is None and term.scorer.on_predictions() is not None:
            return Assessment.trusted(_RegressionAlone(term, inner=0))
        return Assessment.trusted(cls(term, _SEARCH_NEIGHBOURS))

    @property
    def cost(self) -> float:
        return _SECONDS_PER_SIMULATION + _SECONDS_PER_NEIGHBOUR * self.inner

    @property
    def is_fused(self) -> bool:
        return False

    def sample(self, outer: int, seed: int, final: bool = False) -> ScoredSample:
        sample = super().sample(outer, seed, final)
        return sample if final else _AvoidingFailures(sample)

    def enlarged(self) -> "Learnt":
        return Learnt(self.term, _NEIGHBOURS)

    def bias(self, scores: Scores) -> float:
        return 0.0

    @property
    def doubts(self) -> tuple[str, ...]:
        return tuple(
            f"The estimate is not reliable, as the posteriors have not been learnt well: {check}. "
            "Narrower priors, fewer parameters or a `sum_stat` would help."
            for check in self.failed_checks
        )

    def infer(self, data: DataSets, seed: int) -> Posteriors:
        experiment = data.experiment
        library = self.library
        if library is None:
            simulations = Simulations.run(experiment, data.conditions, _SEARCH_SIZE, seed)
            library = Library(experiment, simulations, steps=0)
        columns = seen(experiment, data.conditions, data.responses)
        z, log_weights = library.draws(columns, self.inner)
        parameters = experiment.prior(z.reshape(-1, z.shape[-1]).T)
        return replace(Posteriors.from_log_weights(data, parameters, log_weights), evidence=None)

    @contextmanager
    def at_work(self, design: Design, effort: Effort) -> Iterator[tuple["Learnt", Effort]]:
        if effort.executor is not None:  # the simulator's calls go there, batch by batch
            effort = replace(effort, waiting_threads=1)
        with simulating_on(effort.executor):
            yield self._trained(design, effort), effort

    def _trained(self, design: Design, effort: Effort) -> "Learnt":
        experiment = self.term.experiment
        simulate = partial(Simulations.run, experiment, experiment.conditions(design), _PART)
        # The experiments that are scored must not be among them.
        seed = int(np.random.default_rng([effort.seed, 1, 1]).integers(2**62))
        own_draws = replace(effort, seed=seed, deadline=np.inf)
        parts: list[Simulations] = []
        libraries: list[Library] = []
        gain = np.inf
        for size in _SIZES:
            wanted = range(len(parts), size // _PART)
            parts += run_batches(simulate, own_draws, wanted, seconds_each=1)
            effort.report(0, f"Learning from {size:,} simulations")
            simulations = Simulations.joined(parts)
            libraries.append(Library(experiment, simulations, int(_STEPS_PER_SIMULATION * size)))
            held_out = Simulations(*(each[simulations.held_out] for each in simulations))
            if len(libraries) > 1:
                before, after = (library.errors(held_out) for library in libraries[-2:])
                gain = float((before - after).max())
            if gain < _SETTLED or time.time() > effort.deadline:
                break

        checks = [*_coverage_check(libraries[-1], held_out), *self._truth_check(design, libraries)]
        if len(libraries) == 1:
            checks.append("there was no time to see whether more simulations would help")
        elif gain > _MOST_GAIN:
            checks.append(f"doubling the simulations to {size:,} still cut an error by {gain:.0%}")
        return replace(self, library=libraries[-1], failed_checks=tuple(checks))

    def _truth_check(self, design: Design, libraries: list[Library]) -> Iterator[str]:
        """The library comes from the prior, and may have few simulations like those of a truth."""
        if self.term.truth is None or len(libraries) == 1:
            return
        data = self.term.simulation(_PART, seed=0).run(design, self.term.free).data
        columns = seen(data.experiment, data.conditions, data.responses)
        before, after = (library.draws(columns, self.inner)[0] for library in libraries[-2:])
        squared_shifts = (before.mean(1) - after.mean(1)) ** 2 / after.var(1)
        shift = np.sqrt(squared_shifts.mean(0)).max()  # of the parameter that moved most
        if shift > _MOST_SHIFT:
            yield (
                f"under this truth, doubling the simulations moved them by {shift:.1f} standard "
                "deviations"
            )


def _coverage_check(library: Library, held_out: Simulations) -> Iterator[str]:
    """Intervals must hold the truth as often as they say, wherever the posterior lies."""
    true = held_out.z[:_CHECKED, library.smooth]
    blocks = np.array_split(held_out.data[:_CHECKED], _CHECKED // _PART)
    draws = np.concatenate([library.draws(block, _NEIGHBOURS)[0] for block in blocks])
    z = draws[..., library.smooth]
    share_below_truth = (z < true[:, None]).mean(1)
    covers = np.abs(share_below_truth - 0.5) < _INTERVAL / 2
    for column, centre in zip(covers.T, z.mean(1).T, strict=True):
        shares = [part.mean() for part in np.array_split(column[centre.argsort()], _COVERAGE_PARTS)]
        if min(shares) < _INTERVAL - _MOST_MISCOVERAGE:
            yield f"some {_INTERVAL:.0%} intervals hold the truth in {min(shares):.0%} of the cases"
            return


@dataclass(frozen=True)
class _RegressionAlone(Learnt):
    """For a search on a loss that needs only predictions. It takes no neighbours."""

    @property
    def is_fused(self) -> bool:
        return True

    def fused(self, outer: int, seed: int, final: bool) -> ScoredSample:
        return _LeftOut(self.term, _TIMES_OUTER * outer, seed)


class _LeftOut(ScoredSample):
    """Each experiment is scored by the regression on all the others."""

    def __init__(self, term: Term, count: int, seed: int) -> None:
        scorer = term.scorer.on_predictions()
        assert scorer is not None
        self._term = term
        self._simulation = Simulation.from_prior(term.experiment, count, seed)
        self._true = scorer.features(self._simulation.parameters, count).T
        self._scorer = scorer

    def scores(self, design: Design) -> Scores:
        data = self._simulation.run(design, self._term.free).data
        ridge = Ridge(seen(data.experiment, data.conditions, data.responses), self._true)
        return Scores.without_weights(self._scorer.losses(ridge.left_out, self._true))


@dataclass
class _AvoidingFailures(ScoredSample):
    """To a search, a design at which the simulator fails is an invalid one."""

    sample: ScoredSample

    def scores(self, design: Design) -> Scores:
        return self.sample.scores(design)

    def losses(self, design: Design) -> Array:
        try:
            return self.sample.losses(design)
        except SimulatorError as error:
            self.obstacle = str(error)
            return np.full(1, np.nan)
