"""Choose an estimator, by pilot runs that look at the inner weights."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_ace.arrays import Array, Design
from pymc_ace.losses.base import SignedSum, Surface
from pymc_ace.losses.funnel import grid_size, scale_rows
from pymc_ace.losses.importance import Importance, Proposal
from pymc_ace.losses.laplace import Posteriors, evaluations_per_step
from pymc_ace.losses.mixture import missed_mass
from pymc_ace.losses.nested import Extrapolated, Nested
from pymc_ace.losses.replicates import valid_mean
from pymc_ace.losses.scorers import Scorer
from pymc_ace.losses.simulated import Report, SimulatedSurface
from pymc_ace.losses.summed import log2_outcomes
from pymc_ace.model.experiment import Experiment

_PILOT_DRAWS = 128
_MOST_SHARED = 400  # responses; a shared inner sample holds all of them for each of its draws


@dataclass(frozen=True)
class Part:
    """One term of a loss: what an experiment teaches about the `free` rows of the noise."""

    experiment: Experiment
    scorer: Scorer | None
    free: Array
    sign: float = 1.0

    @property
    def can_share_draws(self) -> bool:
        whole = len(self.free) == self.experiment.size
        return self.experiment.factorises and whole and self.experiment.n_values <= _MOST_SHARED

    @property
    def can_be_fitted(self) -> bool:
        experiment = self.experiment
        return "opaque" not in experiment.kinds and len(experiment.smooth_rows(self.free)) > 0

    @property
    def has_steps(self) -> bool:
        return len(self.experiment.smooth_rows(self.free)) < len(self.free)


@dataclass(frozen=True)
class Method:
    """An estimator for one part. Without a proposal, all experiments share their inner draws."""

    part: Part
    inner: int
    proposal: Proposal | None = None
    missed: float = 0.0  # nats that modes not yet found may add to the error
    extrapolates: bool = False
    distinct: int | None = None  # the draws that there are, if they are a posterior's own

    def surface(self, outer: int, seed: int, corrected: bool = False) -> SimulatedSurface:
        experiment, scorer = self.part.experiment, self.part.scorer
        if self.proposal is None and corrected and self.extrapolates:
            distinct = self.distinct or self.inner
            return Extrapolated(experiment, scorer, outer, self.inner, seed, distinct)
        if self.proposal is None:
            return Nested(experiment, scorer, outer, self.inner, seed)
        sizes = (outer, self.inner)
        return Importance(experiment, scorer, self.part.free, self.proposal, sizes, seed, corrected)

    def pilot(self, design: Design, seed: int) -> Report:
        plain = replace(self, part=replace(self.part, scorer=None), extrapolates=False)
        draws = (
            _PILOT_DRAWS * 2 if self.proposal is None else _PILOT_DRAWS // (1 + (self.cost > 1e-3))
        )
        return plain.surface(draws, seed, corrected=True).report(design)

    @property
    def cost(self) -> float:
        """Rough seconds for one simulated experiment, on one core."""
        experiment, size = self.part.experiment, len(self.part.free)
        features = getattr(self.part.scorer, "centre", np.zeros(0)).size
        if self.proposal is None:
            return self.inner * (0.8 + 0.06 * experiment.n_values + 0.03 * min(features, 30)) * 1e-9
        per_value = max(20 if r.family else 5 * r.density.n_steps for r in experiment.responses)
        one = 60 + 30 * experiment.size + per_value * experiment.n_values
        components = self.proposal.components
        steps = 4 + 6 * (components - 1) if components else 0
        if self.proposal.scales:
            steps += 2 * (3 * grid_size(len(self.proposal.scales)) + self.inner)
        fitting = steps * (evaluations_per_step(experiment, size) * one + size**3)
        averaged = (
            40 if getattr(getattr(self.part.scorer, "quantities", None), "averages", 0) else 1
        )
        each = one + 15 * features * averaged + components * (30 + 6 * size + 0.3 * size**2)
        return (fitting + self.inner * each) * 1e-9


def estimator_name(methods: Sequence[Method]) -> str:
    fitted = any(method.proposal and method.proposal.components for method in methods)
    return "importance" if fitted else "nested"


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


def _mode_search(posteriors: Posteriors, truth: Array, free: Array) -> tuple[int, float]:
    """Enough restarts to find the modes that matter, and the nats that they may still miss."""
    if missed_mass(posteriors, truth, free, 7)[-1] < 0.005:
        return 1, 0.0
    found = missed_mass(posteriors, truth, free, 63)
    components = next((n for n in (8, 16) if found[-1] - found[n - 1] < 0.01), 32)
    return components, float(found[-1] - found[components - 1])


def importance_ladder(
    part: Part, design: Design, seed: int, inner: Sequence[int], in_funnel: Sequence[int]
) -> Iterator[Method]:
    """Importance samplers in order of cost, for `inner` = three rising numbers of draws."""
    if part.can_be_fitted:
        single = _single_fit(part, design, seed)
        posteriors, truth = _posteriors(part, design, single, seed)
        components, missed = (
            (8, 0.0) if part.has_steps else _mode_search(posteriors, truth, part.free)
        )
        if part.has_steps and not part.can_share_draws:
            yield Method(part, inner[1], Proposal(0))
        for count in inner[:2] if components == 1 else inner[1:]:
            yield Method(part, count, replace(single, components=components), missed)
        if len(posteriors.rows) > 1 and not part.has_steps:
            scales = scale_rows(posteriors, truth)
            rest = np.setdiff1d(posteriors.rows, scales)
            missed = float(missed_mass(replace(posteriors, rows=rest), truth, rest, 7)[-1])
            for count in in_funnel:
                yield Method(part, count, replace(single, scales=scales, steps=6), missed)
    if not part.can_share_draws:
        yield from (Method(part, 2 * n, Proposal(0)) for n in inner[1 + part.can_be_fitted :])


def first_adequate(
    methods: Iterator[Method], shortfall: Callable[[Method], float]
) -> tuple[Method | None, float]:
    """The first method whose shortfall is at most 1, or else the one with the least."""
    best, least = None, np.inf
    hopeless = []
    for method in methods:
        if method.proposal in hopeless:
            continue
        # A costlier method has to be clearly better.
        if (value := shortfall(method)) < 0.8 * least or best is None:
            best, least = method, value
        if 10 < value < np.inf:  # more draws from the same proposal would not be enough
            hopeless.append(method.proposal)
        if least <= 1:
            break
    return best, least


def mean_over_valid(values: Array, report: Report) -> float:
    return float(np.nan_to_num(valid_mean(np.where(np.isfinite(report.losses), values, np.nan))))


def power_of_two(value: float, least: int, most: int) -> int:
    return int(np.clip(2 ** np.floor(np.log2(max(value, 1))), least, most))


def width(methods: list[Method]) -> int:
    """The array elements that one simulated experiment's own inner draws take."""
    experiment = methods[0].part.experiment
    return max(m.inner if m.proposal else 1 for m in methods) * (
        experiment.n_values + experiment.size
    )


def plain(part: Part, inner: int) -> Method:
    """Nested Monte Carlo on draws from the prior."""
    return Method(part, inner, None if part.can_share_draws else Proposal(0))


Wrap = Callable[[SimulatedSurface], SimulatedSurface]


@dataclass(frozen=True)
class Terms:
    """A loss as the signed sum of `parts`. `wrap` may put another on the same posteriors."""

    parts: list[Part]
    wrap: Wrap | None = None

    @property
    def experiment(self) -> Experiment:
        return self.parts[0].experiment

    @property
    def is_information(self) -> bool:
        return self.parts[0].scorer is None and self.wrap is None

    @property
    def log2_outcomes(self) -> float:
        whole = len(self.parts) == 1 and self.is_information
        return log2_outcomes(self.experiment) if whole else np.inf
