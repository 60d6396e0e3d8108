"""Losses that average over simulated experiments: their estimates, and their search plans."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pymc_ace.arrays import Array, Design
from pymc_ace.losses.base import (
    ExpectedLoss,
    Plan,
    Replicates,
    Request,
    SignedSum,
    Sizes,
    Surface,
    standard_error,
)
from pymc_ace.losses.guide import normal_surface
from pymc_ace.losses.importance import Proposal
from pymc_ace.losses.replicates import (
    REPLICATES,
    has_heavy_tail,
    invalid_note,
    run_replicates,
    valid_mean,
)
from pymc_ace.losses.scorers import Variance
from pymc_ace.losses.selection import (
    Method,
    Part,
    combined,
    estimator_name,
    first_adequate,
    importance_ladder,
    mean_over_valid,
)
from pymc_ace.losses.simulated import Report, SimulatedSurface, derivative_step, follows_the_design
from pymc_ace.losses.summed import Summed, log2_outcomes, summed_replicates
from pymc_ace.model.experiment import Experiment

_SECONDS = 4.0  # of one core, by formula, for an estimate that cannot reach its precision
_PILOT_INNER = 8192


def _power_of_two(value: float, least: int, most: int) -> int:
    return int(np.clip(2 ** np.floor(np.log2(max(value, 1))), least, most))


@dataclass(kw_only=True)
class MonteCarloLoss(ExpectedLoss):
    """The signed sum of `parts`. `wrap` may put another loss on the same simulated posteriors."""

    parts: list[Part]
    wrap: Callable[[SimulatedSurface], SimulatedSurface] | None = None

    @property
    def experiment(self) -> Experiment:
        return self.parts[0].experiment

    @property
    def _log2_outcomes(self) -> float:
        [part, *others] = self.parts
        plain = not others and part.scorer is None and self.wrap is None
        return log2_outcomes(part.experiment) if plain else np.inf

    def _tolerance(self, gain: float) -> float:
        """The bound on the inner loop's bias that is accepted: nats, or a relative error."""
        return max(0.03, 0.01 * abs(gain)) if self.parts[0].scorer is None else 0.03

    def _bias_bound(self, method: Method, report: Report) -> float:
        # The correction takes up about half the gap between the two bounds.
        gap = mean_over_valid(report.gap, report)
        return (gap if method.proposal is None else gap / 2) + method.missed

    def _estimator(self, part: Part, design: Design, seed: int) -> Method:
        def shortfall(method: Method) -> float:
            report = method.pilot(design, seed)
            gain = valid_mean(report.losses) if len(self.parts) == 1 else 0.0
            # Costly draws leave a larger standard error anyway, so less bias is not worth more.
            wanted = (0.3 if method.cost < 3e-4 else 0.8) * self._tolerance(np.nan_to_num(gain))
            return self._bias_bound(method, report) / wanted

        shared, lack = None, np.inf
        if part.can_share_draws:
            lack = shortfall(Method(part, _PILOT_INNER))
            inner = _power_of_two(4 * _PILOT_INNER * lack, 8192, 32768)
            shared = Method(part, inner, extrapolates=self.wrap is None)
            lack = shortfall(shared) if 1 < lack < 12 else lack
            if lack <= 1.5:
                return shared
        ladder = importance_ladder(part, design, seed, (128, 512, 2048), (48, 128))
        method, least = first_adequate(ladder, shortfall)
        if shared and lack >= 12 and least > 1:
            lack = shortfall(shared)
        chosen = shared if shared and lack < least else method or shared
        assert chosen is not None
        return chosen

    def replicates(self, design: Design, request: Request) -> Replicates:
        if isinstance(request.draws, tuple):
            methods = [self._plain(part, request.draws[1]) for part in self.parts]
            return self._simulate(methods, design, replace(request, draws=request.draws[0]))
        if self._log2_outcomes <= 20:
            summed = summed_replicates(self.experiment, design, request)
            if np.exp(-summed.values.mean()) < 0.02 * summed.draws:
                return summed
        methods = [self._estimator(part, design, request.seed) for part in self.parts]
        return self._simulate(methods, design, request)

    def _plain(self, part: Part, inner: int) -> Method:
        return Method(part, inner, None if part.can_share_draws else Proposal(0))

    def _simulate(self, methods: list[Method], design: Design, request: Request) -> Replicates:
        cost = sum(method.cost for method in methods)
        if isinstance(request.draws, int):
            count = max(REPLICATES, -(-request.draws // 8192))
            outer, most = max(-(-request.draws // count), 1), count
        else:
            seconds = min(_SECONDS, 4 * (request.deadline - request.started))
            outer = _power_of_two(seconds / 2 / REPLICATES / cost, 16, 2048)
            count, most = REPLICATES, min(int(seconds / (outer * cost)), 8 * REPLICATES)

        def work(seed: int) -> list[Report]:
            surfaces = [method.surface(outer, seed, corrected=True) for method in methods]
            return [(self.wrap(s) if self.wrap else s).report(design) for s in surfaces]

        def signed(reports: list[Report]) -> Array:
            signs = [method.part.sign for method in methods]
            return np.sum([s * r.losses for s, r in zip(signs, reports, strict=True)], axis=0)

        results: list[list[Report]] = []
        while True:
            results += run_replicates(work, request, range(len(results), count))
            losses = np.array([signed(reports) for reports in results])
            values = np.array([valid_mean(row) for row in losses])
            size = abs(values.mean())
            wanted = max(0.002, 0.001 * size) if self.is_logarithmic else 0.002 * size
            if len(results) < count or count >= most or not standard_error(values) > wanted:
                break
            count = min(2 * count, most)

        notes = invalid_note(float(np.mean(~np.isfinite(losses))))
        pooled = [
            Report(
                *(np.concatenate([getattr(r, f) for r in part]) for f in ("losses", "share", "gap"))
            )
            for part in zip(*results, strict=True)
        ]
        bias = sum(map(self._bias_bound, methods, pooled))
        share = max(mean_over_valid(report.share, report) for report in pooled)
        doubts = self._doubts(losses[np.isfinite(losses)], values, bias, share)
        name = estimator_name(methods)
        ess = 1 / share if share else None
        return Replicates(values, name, losses.size, ess, doubts, notes)

    def _doubts(self, losses: Array, values: Array, bias: float, share: float) -> tuple[str, ...]:
        doubts = []
        if bias > self._tolerance(losses.mean()):
            error = f"by {bias:.2g} nats or more" if self.is_logarithmic else "noticeably"
            doubts.append(
                f"The estimate is not reliable, and may be off {error}: the simulated posteriors "
                f"are too narrow or irregular for the inner draws (effective sample size "
                f"{1 / share:.1f}). Leave `draws` at its default, narrow the priors, or use a "
                "pseudo-Bayesian loss such as ace.DOptimal()."
            )
        if isinstance(self.parts[0].scorer, Variance) and has_heavy_tail(losses, values):
            doubts.append(
                "The estimate is not reliable: a few simulated experiments make up much of it, so "
                "the variance may be infinite (a ratio whose denominator can be near 0, say). Use "
                "narrower priors, a bounded quantity, or the SIL loss."
            )
        return tuple(doubts)

    def signature(self, design: Design) -> Array:
        methods = [Method(part, 8, Proposal(0)) for part in self.parts]
        losses = _simulated_surface(methods, 16, self.wrap, False, 0, 0).losses(design)
        parameters = self.experiment.prior.sample(4)
        return np.concatenate([losses, *(values.ravel()[:64] for values in parameters.values())])

    def guide(self) -> Plan | None:
        scorer = self.parts[0].scorer
        if self.wrap or not (scorer is None or isinstance(scorer, Variance)):
            return None
        if not all(part.can_be_fitted for part in self.parts):
            return None
        if isinstance(scorer, Variance) and self.parts[0].has_steps:
            return None
        experiment = self.experiment
        size, each = experiment.size, 1 if experiment.is_fast else 20
        runs = 1 if experiment.by_run else experiment.n_values
        cost = 2e-3 + len(self.parts) * 1e-6 * size * (0.3 * size**2 + 20 * each * runs)
        by_run = all(part.experiment.by_run for part in self.parts)
        draws = _power_of_two(2**16 / size**2, 16, 128)
        smooth = all(r.family or not r.is_discrete for r in experiment.responses)
        surface = partial(_guide_surface, self.parts, draws)
        return Plan("normal", surface, cost, by_run, True, True, 1e-4 if smooth else 0.0)

    def plan(self, design: Design, sizes: Sizes, seed: int) -> Plan:
        experiment = self.experiment
        if sizes.estimator == "summed" and self._log2_outcomes > 22:
            raise ValueError(
                "The summed estimator needs the SIL of all parameters, and discrete responses with "
                "at most 2**22 outcomes in all. Leave `estimator` unset."
            )
        if sizes.estimator == "summed" or (not sizes.estimator and self._log2_outcomes <= 17):
            draws = sizes.outer or 512
            gain = -valid_mean(Summed(experiment, 2048, seed).losses(design))
            if sizes.estimator or not gain > np.log(0.25 * draws):
                cost = 1e-3 + 2**self._log2_outcomes * draws * 5e-11
                surface = partial(_summed_surface, experiment, draws)
                return Plan("summed", surface, cost, experiment.by_run, exact=True, smooth=True)

        methods = [self._search_method(part, design, sizes, seed) for part in self.parts]
        shares = all(method.proposal is None for method in methods)
        width = max(method.inner if method.proposal else 1 for method in methods) * (
            experiment.n_values + experiment.size
        )
        affordable = min(2**21 / width, 0.02 / sum(method.cost for method in methods))
        outer = sizes.outer or (512 if shares else _power_of_two(affordable, 32, 256))
        each = outer * sum(method.cost for method in methods)
        by_run = all(part.experiment.by_run for part in self.parts) and not self.wrap
        continuous = follows_the_design(experiment) and derivative_step(experiment) < 1e-3
        return Plan(
            estimator_name(methods),
            partial(_simulated_surface, methods, outer, self.wrap, sizes.inner is None),
            4e-3 + each * (25 if not by_run or shares else 10),
            by_run,
            smooth=shares and continuous and not self.wrap,
            step=0.0 if self.wrap else derivative_step(experiment),
        )

    def _search_method(self, part: Part, design: Design, sizes: Sizes, seed: int) -> Method:
        def share(method: Method) -> float:
            report = method.pilot(design, seed)
            return mean_over_valid(report.share, report) + method.missed

        if sizes.estimator == "importance" and not part.can_be_fitted:
            raise ValueError(
                "Importance sampling needs continuous parameters with standard priors. Leave "
                "`estimator` unset."
            )
        shares = part.can_share_draws
        if sizes.estimator != "importance" and (
            shares or sizes.estimator or not part.can_be_fitted
        ):
            if sizes.inner or not shares:
                return self._plain(part, sizes.inner or 256)
            lack = share(Method(part, 2048))
            limit = 0.2 if part.scorer is None and not self.wrap else 0.03
            if lack < limit or sizes.estimator or not part.can_be_fitted:
                return Method(part, _power_of_two(2048 * 3 * lack / limit, 256, 2048))
        first = sizes.inner or (64 if self.wrap else 24)
        ladder: Iterator[Method] = importance_ladder(part, design, seed, (first, 64, 128), (12,))
        method, least = first_adequate(ladder, lambda method: share(method) / 0.25)
        if (
            shares
            and not sizes.estimator
            and least > 1
            and share(Method(part, 2048)) < 0.25 * least
        ):
            return Method(part, 2048)
        assert method is not None and method.proposal is not None
        return replace(method, proposal=replace(method.proposal, steps=4))


def _guide_surface(parts: list[Part], draws: int, seed: int, level: int) -> Surface:
    terms: list[tuple[float, Surface]] = []
    for part in parts:
        experiment = part.experiment
        rows = np.array([row for row in part.free if experiment.kinds[row] == "smooth"])
        scorer = part.scorer if isinstance(part.scorer, Variance) else None
        surface = normal_surface(experiment, scorer, rows, draws * 4**level, seed)
        terms.append((part.sign * (1.0 if scorer else 0.5), surface))
    return SignedSum(terms)


def _summed_surface(experiment: Experiment, draws: int, seed: int, level: int) -> Surface:
    return Summed(experiment, draws * 4**level, seed)


def _simulated_surface(
    methods: list[Method],
    outer: int,
    wrap: Callable[[SimulatedSurface], SimulatedSurface] | None,
    may_grow: bool,
    seed: int,
    level: int,
) -> Surface:
    if may_grow:
        methods = [m if m.proposal else replace(m, inner=m.inner * 2**level) for m in methods]
    if wrap:
        return wrap(methods[0].surface(outer * 4**level, seed))
    return combined(methods, outer * 4**level, seed)
