"""How a search samples a loss that averages over simulated experiments."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from pymc_ace.arrays import Design
from pymc_ace.losses.base import Plan, Sizes, Surface
from pymc_ace.losses.replicates import valid_mean
from pymc_ace.losses.selection import (
    Method,
    Part,
    Terms,
    Wrap,
    combined,
    estimator_name,
    first_adequate,
    importance_ladder,
    mean_over_valid,
    plain,
    power_of_two,
    width,
)
from pymc_ace.losses.simulated import derivative_step, follows_the_design
from pymc_ace.losses.summed import Summed
from pymc_ace.model.experiment import Experiment


def search_plan(terms: Terms, design: Design, sizes: Sizes, seed: int) -> tuple[Plan, list[Method]]:
    """The plan, and its methods if it simulates responses."""
    experiment = terms.experiment
    if sizes.estimator == "summed" and terms.log2_outcomes > 22:
        raise ValueError(
            "The summed estimator needs the SIL of all parameters, and discrete responses with "
            "at most 2**22 outcomes in all. Leave `estimator` unset."
        )
    if sizes.estimator == "summed" or (not sizes.estimator and terms.log2_outcomes <= 17):
        draws = sizes.outer or 512
        gain = -valid_mean(Summed(experiment, 2048, seed).losses(design))
        if sizes.estimator or not gain > np.log(0.25 * draws):
            cost = 1e-3 + 2**terms.log2_outcomes * draws * 5e-11
            surface = partial(_summed_surface, experiment, draws)
            return Plan("summed", surface, cost, experiment.by_run, exact=True, smooth=True), []

    methods = [_search_method(terms, part, design, sizes, seed) for part in terms.parts]
    shares = all(method.proposal is None for method in methods)
    affordable = min(2**21 / width(methods), 0.02 / sum(method.cost for method in methods))
    outer = sizes.outer or (512 if shares else power_of_two(affordable, 32, 256))
    each = outer * sum(method.cost for method in methods)
    by_run = all(part.experiment.by_run for part in terms.parts) and not terms.wrap
    continuous = follows_the_design(experiment) and derivative_step(experiment) < 1e-3
    return Plan(
        estimator_name(methods),
        partial(simulated_surface, methods, outer, terms.wrap, sizes.inner is None),
        4e-3 + each * (25 if not by_run or shares else 10),
        by_run,
        smooth=shares and continuous and not terms.wrap,
        step=0.0 if terms.wrap else derivative_step(experiment),
    ), methods


def _search_method(terms: Terms, part: Part, design: Design, sizes: Sizes, seed: int) -> Method:
    def share(method: Method) -> float:
        report = method.pilot(design, seed)
        return mean_over_valid(report.share, report) + method.missed

    if sizes.estimator == "importance" and not part.can_be_fitted:
        raise ValueError(
            "Importance sampling needs continuous parameters with standard priors. Leave "
            "`estimator` unset."
        )
    shares = part.can_share_draws
    if sizes.estimator != "importance" and (shares or sizes.estimator or not part.can_be_fitted):
        if sizes.inner or not shares:
            return plain(part, sizes.inner or 256)
        lack = share(Method(part, 2048))
        limit = 0.2 if part.scorer is None and not terms.wrap else 0.03
        if lack < limit or sizes.estimator or not part.can_be_fitted:
            return Method(part, power_of_two(2048 * 3 * lack / limit, 256, 2048))
    first = sizes.inner or (64 if terms.wrap else 24)
    ladder: Iterator[Method] = importance_ladder(part, design, seed, (first, 64, 128), (12,))
    method, least = first_adequate(ladder, lambda method: share(method) / 0.25)
    if shares and not sizes.estimator and least > 1 and share(Method(part, 2048)) < 0.25 * least:
        return Method(part, 2048)
    assert method is not None and method.proposal is not None
    return replace(method, proposal=replace(method.proposal, steps=4))


def _summed_surface(experiment: Experiment, draws: int, seed: int, level: int) -> Surface:
    return Summed(experiment, draws * 4**level, seed)


def simulated_surface(
    methods: list[Method],
    outer: int,
    wrap: Wrap | None,
    may_grow: bool,
    seed: int,
    level: int,
) -> Surface:
    if may_grow:
        methods = [m if m.proposal else replace(m, inner=m.inner * 2**level) for m in methods]
    if wrap:
        return wrap(methods[0].surface(outer * 4**level, seed))
    return combined(methods, outer * 4**level, seed)
