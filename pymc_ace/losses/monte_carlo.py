"""Estimates of losses that average over simulated experiments."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_ace.arrays import Array, Design
from pymc_ace.losses.base import (
    ExpectedLoss,
    Plan,
    Replicates,
    Request,
    Sizes,
    standard_error,
)
from pymc_ace.losses.guide import guide_plan
from pymc_ace.losses.importance import Proposal
from pymc_ace.losses.own_draws import doubts_about_fit, own_method
from pymc_ace.losses.planning import search_plan, simulated_surface
from pymc_ace.losses.replicates import (
    REPLICATES,
    doubts_about_error,
    has_heavy_tail,
    invalid_note,
    run_replicates,
    valid_mean,
)
from pymc_ace.losses.scorers import Variance
from pymc_ace.losses.selection import (
    Method,
    Part,
    Terms,
    estimator_name,
    first_adequate,
    importance_ladder,
    mean_over_valid,
    plain,
    power_of_two,
    width,
)
from pymc_ace.losses.simulated import Report
from pymc_ace.losses.summed import summed_replicates
from pymc_ace.model.experiment import Experiment

_SECONDS = 4.0  # of one core, by formula, for an estimate that cannot reach its precision
_PILOT_INNER = 8192
_MOST_ATTEMPTS = 3  # estimators that are run in full before the best of them is reported
_PROMISING = 3.0  # a pilot aims at a third of the tolerance, so up to this may still pass


@dataclass(kw_only=True)
class MonteCarloLoss(ExpectedLoss):
    """`searched` holds the methods that a search has settled on."""

    terms: Terms
    searched: list[Method] = field(default_factory=list)

    @property
    def experiment(self) -> Experiment:
        return self.terms.experiment

    def _tolerance(self, gain: float) -> float:
        """The bound on the inner loop's bias that is accepted: nats, or a relative error."""
        return max(0.03, 0.01 * abs(gain)) if self.terms.is_information else 0.03

    def _bias_bound(self, method: Method, report: Report) -> float:
        # The correction takes up about half the gap between the two bounds.
        gap = mean_over_valid(report.gap, report)
        return (gap if method.proposal is None else gap / 2) + method.missed

    def _shared(self, part: Part, inner: float) -> Method:
        affordable = min(inner, 2**21 / part.experiment.n_values)
        return Method(
            part, power_of_two(affordable, 8192, 32768), extrapolates=self.terms.wrap is None
        )

    def _enlarged(self, method: Method) -> Method:
        """A search's method with enough inner draws for an estimate, where pilots take too long."""
        if method.proposal is None:
            return self._shared(method.part, 16 * method.inner)
        return replace(method, inner=4 * method.inner, proposal=replace(method.proposal, steps=10))

    def _estimator(
        self, part: Part, design: Design, seed: int, failed: Sequence[Method]
    ) -> tuple[Method, bool]:
        """The method that a pilot run favours, and whether it promises to be adequate."""

        def shortfall(method: Method) -> float:
            if any(
                m.part is part and m.proposal == method.proposal and m.inner >= method.inner
                for m in failed
            ):
                return np.inf
            report = method.pilot(design, seed)
            gain = valid_mean(report.losses) if len(self.terms.parts) == 1 else 0.0
            # Costly draws leave a larger standard error anyway, so less bias is not worth more.
            wanted = (0.3 if method.cost < 3e-4 else 0.8) * self._tolerance(np.nan_to_num(gain))
            return self._bias_bound(method, report) / wanted

        shared, lack = None, np.inf
        if part.can_share_draws:
            lack = shortfall(Method(part, _PILOT_INNER))
            shared = self._shared(part, 4 * _PILOT_INNER * lack)
            lack = shortfall(shared) if 1 < lack < 12 else lack
            if lack <= 1.5:
                return shared, True
        ladder = importance_ladder(part, design, seed, (128, 512, 2048), (48, 128))
        method, least = first_adequate(ladder, shortfall)
        if shared and lack >= 12 and least > 1:
            lack = shortfall(shared)
        chosen = shared if shared and lack < least else method or shared
        assert chosen is not None
        return chosen, min(lack, least) <= _PROMISING

    def replicates(self, design: Design, request: Request) -> Replicates:
        own = own_method(self.terms, design, request.seed)
        terms, method = own or (self.terms, None)
        result = self._replicates(terms, method, design, request)
        doubts = () if own else doubts_about_fit(self.experiment, design, request.seed)
        return replace(result, doubts=result.doubts + doubts)

    def _replicates(
        self, terms: Terms, own: Method | None, design: Design, request: Request
    ) -> Replicates:
        if isinstance(request.draws, tuple):
            methods = [plain(part, request.draws[1]) for part in terms.parts]
            return self._simulate(methods, design, request)[0]
        if terms.log2_outcomes <= 20:
            summed = summed_replicates(terms.experiment, design, request)
            if np.exp(-summed.values.mean()) < 0.02 * summed.draws:
                return summed
        attempts: list[tuple[Replicates, list[float]]] = []
        failed: list[Method] = []
        while len(attempts) < _MOST_ATTEMPTS:
            if self.searched and np.isfinite(request.deadline) and not (attempts or own):
                methods, promising = [self._enlarged(method) for method in self.searched], True
            else:
                choices = [
                    (own, True)
                    if own and part is own.part
                    else self._estimator(part, design, request.seed, failed)
                    for part in terms.parts
                ]
                methods, promising = [m for m, _ in choices], all(hope for _, hope in choices)
            if attempts and not promising:
                break
            attempts.append(self._simulate(methods, design, request, own))
            result, biases = attempts[-1]
            adequate = sum(biases) <= self._tolerance(result.values.mean())
            if adequate or not promising or time.time() > request.deadline:
                break
            failed.append(methods[int(np.argmax(biases))])
        return min(attempts, key=lambda attempt: sum(attempt[1]))[0]

    def _simulate(
        self, methods: list[Method], design: Design, request: Request, own: Method | None = None
    ) -> tuple[Replicates, list[float]]:
        """The estimate, and a bound on each part's bias. That of `own` is known to be small."""
        cost = sum(method.cost for method in methods)
        # A custom loss sees all of a replicate's inner draws at once.
        largest = power_of_two(2**22 / width(methods), 4, 8192) if self.terms.wrap else 8192
        if request.draws is not None:
            draws = request.draws[0] if isinstance(request.draws, tuple) else request.draws
            count = max(REPLICATES, -(-draws // largest))
            outer, most = max(-(-draws // count), 1), count
        else:
            seconds = min(_SECONDS, request.threads * (request.deadline - request.started))
            outer = power_of_two(seconds / 2 / REPLICATES / cost, 4, min(largest, 2048))
            count, most = REPLICATES, min(int(seconds / (outer * cost)), 8 * REPLICATES)

        def work(seed: int) -> list[Report]:
            surfaces = [method.surface(outer, seed, corrected=True) for method in methods]
            return [(self.terms.wrap(s) if self.terms.wrap else s).report(design) for s in surfaces]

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
        biases = [
            0.0 if m is own else self._bias_bound(m, r)
            for m, r in zip(methods, pooled, strict=True)
        ]
        share = max(mean_over_valid(report.share, report) for report in pooled)
        doubts = self._doubts(losses[np.isfinite(losses)], values, sum(biases), share, request)
        name = estimator_name(methods)
        ess = 1 / share if share else None
        return Replicates(values, name, losses.size, ess, doubts, notes), biases

    def _doubts(
        self, losses: Array, values: Array, bias: float, share: float, request: Request
    ) -> tuple[str, ...]:
        doubts = []
        if bias > self._tolerance(losses.mean()):
            error = f"by {bias:.2g} nats or more" if self.is_logarithmic else "noticeably"
            cure = "Narrower priors or fewer runs would bring it within reach"
            if isinstance(request.draws, tuple):
                cure = "Give `draws` as one number, which leaves the inner draws to a pilot run"
            elif np.isfinite(request.deadline):
                cure = "Score the design with ace.evaluate, which has no time limit"
            doubts.append(
                f"The estimate is not reliable, and may be off {error}: the simulated posteriors "
                f"are too narrow or irregular for the inner draws (effective sample size "
                f"{1 / max(share, 1e-9):.1f}). {cure}."
            )
        if isinstance(self.terms.parts[0].scorer, Variance) and has_heavy_tail(losses, values):
            doubts.append(
                "The estimate is not reliable: a few simulated experiments make up much of it, so "
                "the variance may be infinite (a ratio whose denominator can be near 0, say). Use "
                "narrower priors, or a bounded quantity."
            )
        # A custom loss may well be near 0, so its error is set against its spread too.
        size = max(abs(values.mean()), losses.std() if self.terms.wrap else 0)
        return tuple(doubts) or doubts_about_error(values, size, self.is_logarithmic, request)

    def signature(self, design: Design) -> Array:
        methods = [Method(part, 8, Proposal(0)) for part in self.terms.parts]
        losses = simulated_surface(methods, 16, self.terms.wrap, False, 0, 0).losses(design)
        parameters = self.experiment.prior.sample(4)
        return np.concatenate([losses, *(values.ravel()[:64] for values in parameters.values())])

    def guide(self) -> Plan | None:
        return guide_plan(self.terms)

    def plan(self, design: Design, sizes: Sizes, seed: int) -> Plan:
        own = None if sizes.estimator == "importance" else own_method(self.terms, design, seed)
        plan, methods = search_plan(own[0] if own else self.terms, design, sizes, seed)
        self.searched = [] if own else methods
        return plan
