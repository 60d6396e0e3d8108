"""Choose an estimator, by pilot runs that look at the inner weights."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_ace.arrays import Array, Design
from pymc_ace.losses.base import SignedSum, Surface
from pymc_ace.losses.importance import Importance
from pymc_ace.losses.laplace import Posteriors, evaluations_per_step
from pymc_ace.losses.nested import Nested
from pymc_ace.losses.proposals import Proposal, missed_mass, scale_rows
from pymc_ace.losses.replicates import valid_mean
from pymc_ace.losses.scorers import Scorer
from pymc_ace.losses.simulated import Report, SimulatedSurface
from pymc_ace.model.experiment import Experiment

_PILOT_DRAWS = 128


@dataclass(frozen=True)
class Part:
    """One term of a loss: what an experiment teaches about the `free` rows of the noise."""

    experiment: Experiment
    scorer: Scorer | None
    free: Array
    sign: float = 1.0

    @property
    def can_share_draws(self) -> bool:
        return self.experiment.factorises and len(self.free) == self.experiment.size

    @property
    def can_be_fitted(self) -> bool:
        kinds = self.experiment.kinds
        return "opaque" not in kinds and any(kinds[row] == "smooth" for row in self.free)

    @property
    def has_steps(self) -> bool:
        return any(self.experiment.kinds[row] != "smooth" for row in self.free)


@dataclass(frozen=True)
class Method:
    """An estimator for one part. Without a proposal, all experiments share their inner draws."""

    part: Part
    inner: int
    proposal: Proposal | None = None
    missed: float = 0.0  # nats that modes not yet found may add to the error

    @property
    def name(self) -> str:
        return "importance" if self.proposal and self.proposal.components else "nested"

    def surface(self, outer: int, seed: int, corrected: bool = False) -> SimulatedSurface:
        experiment, scorer = self.part.experiment, self.part.scorer
        if self.proposal is None:
            return Nested(experiment, scorer, outer, self.inner, seed)
        sizes = (outer, self.inner)
        return Importance(experiment, scorer, self.part.free, self.proposal, sizes, seed, corrected)

    def pilot(self, design: Design, seed: int) -> Report:
        plain = replace(self, part=replace(self.part, scorer=None))
        draws = _PILOT_DRAWS * (2 if self.proposal is None else 1)
        return plain.surface(draws, seed, corrected=True).report(design)

    @property
    def cost(self) -> float:
        """Rough seconds for one simulated experiment, on one core."""
        experiment, size = self.part.experiment, len(self.part.free)
        features = getattr(self.part.scorer, "centre", np.zeros(0)).size
        if self.proposal is None:
            return self.inner * (0.8 + 0.06 * experiment.n_values + 0.03 * min(features, 30)) * 1e-9
        one = 60 + 20 * experiment.size + (12 if experiment.is_fast else 45) * experiment.n_values
        components = self.proposal.components
        steps = min(self.proposal.steps, 4 if components == 1 else 7)
        fitting = components * steps * (evaluations_per_step(experiment, size) * one + size**3)
        averaged = (
            40 if getattr(getattr(self.part.scorer, "quantities", None), "averages", 0) else 1
        )
        each = one + 15 * features * averaged + components * (30 + 6 * size + 0.3 * size**2)
        return (fitting + self.inner * each) * 1e-9


def combined(methods: Sequence[Method], outer: int, seed: int) -> Surface:
    if len(methods) == 1:
        return methods[0].surface(outer, seed)
    return SignedSum([(method.part.sign, method.surface(outer, seed)) for method in methods])


def _posteriors(
    part: Part, design: Design, proposal: Proposal, seed: int
) -> tuple[Posteriors, Array]:
    surface = Importance(part.experiment, None, part.free, proposal, (32, 1), seed)
    return surface.posteriors(part.experiment.setting(design)), surface.truth


def _single_fit(part: Part, design: Design, seed: int) -> Proposal:
    """One component, on whichever scale suits the uniform variables better."""
    if not any(part.experiment.prior.uniform):
        return Proposal()

    def gap(proposal: Proposal) -> float:
        report = Method(part, 64, proposal).pilot(design, seed)
        return mean_over_valid(report.gap, report)

    return min(Proposal(), Proposal(flat=True), key=gap)


def _mode_search(part: Part, design: Design, seed: int) -> tuple[Proposal, float]:
    """A proposal with enough restarts to find the modes that matter, and what it may still miss."""
    single = _single_fit(part, design, seed)
    if part.has_steps:
        return replace(single, components=8), 0.0
    posteriors, truth = _posteriors(part, design, single, seed)
    if missed_mass(posteriors, truth, part.free, 7)[-1] < 0.005:
        return single, 0.0
    found = missed_mass(posteriors, truth, part.free, 63)
    components = next((n for n in (8, 16) if found[-1] - found[n - 1] < 0.01), 32)
    return replace(single, components=components), float(found[-1] - found[components - 1])


def importance_ladder(
    part: Part, design: Design, seed: int, inner: Sequence[int]
) -> Iterator[Method]:
    """Importance samplers in order of cost, for `inner` = three rising numbers of draws."""
    if part.can_be_fitted:
        proposal, missed = _mode_search(part, design, seed)
        is_single = proposal.components == 1
        yield from (
            Method(part, n, proposal, missed) for n in (inner[:2] if is_single else inner[1:])
        )
        if is_single:
            rows = scale_rows(*_posteriors(part, design, proposal, seed))
            components = 13 if len(rows) == 1 else 25
            funnel = replace(proposal, components=components, anchored=rows, steps=8)
            yield from (Method(part, count, funnel) for count in inner[1:])
    if not part.can_share_draws:
        yield from (Method(part, 2 * count, Proposal(0)) for count in inner[1:])


def first_adequate(
    methods: Iterator[Method], shortfall: Callable[[Method], float]
) -> tuple[Method | None, float]:
    """The first method whose shortfall is at most 1, or else the one with the least."""
    best, least = None, np.inf
    for method in methods:
        # A costlier method has to be clearly better.
        if (value := shortfall(method)) < 0.8 * least or best is None:
            best, least = method, value
        if least <= 1:
            break
    return best, least


def mean_over_valid(values: Array, report: Report) -> float:
    return float(np.nan_to_num(valid_mean(np.where(np.isfinite(report.losses), values, np.nan))))
