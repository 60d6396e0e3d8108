"""When a posterior's own draws can stand for it, in place of the distribution fitted to them.

They are exact while each simulated experiment leaves weight on many of them: with 4,000 draws, up
to a gain of about 4 nats.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_ace.arrays import Array, Design
from pymc_ace.batches import standard_error, valid_mean
from pymc_ace.errors import quoted
from pymc_ace.inference.enumeration import log2_outcomes
from pymc_ace.inference.pilot import Pilot, power_of_two
from pymc_ace.inference.registry import on_prior_draws
from pymc_ace.model.experiment import Experiment
from pymc_ace.scoring.term import Term

# The largest inverse effective sample sizes at which the bias left is about 0.02 nats or 3%.
_MOST_INVERSE_ESS_FOR_GAIN = 0.08
_MOST_INVERSE_ESS_FOR_MEANS = 0.05
_MOST_INVERSE_ESS_FOR_SHAPES = 0.008
_STRETCH = 4  # times those, within which the draws beat a distribution that misfits them

_TRIAL_INNER = 2048
_TRIAL_INNER_IF_SHARED = 16384
_WORN_INVERSE_ESS = 0.2  # of `_TRIAL_INNER` draws: a gain of about 6 nats

# How closely the gains on the draws and on the fitted distribution must agree: the larger counts.
_AGREEMENT_NATS = 0.03
_AGREEMENT_FRACTION = 0.05


def _most_inverse_ess(term: Term) -> float:
    if term.reads_shapes:
        return _MOST_INVERSE_ESS_FOR_SHAPES
    return _MOST_INVERSE_ESS_FOR_GAIN if term.is_information else _MOST_INVERSE_ESS_FOR_MEANS


def on_own_draws(
    terms: Sequence[Term], design: Design, seed: int, stretched: bool = False
) -> list[Term] | None:
    """The terms on a posterior's own draws, if they suffice; or nearly, where `stretched`."""
    moved = [own for own in map(Term.on_own_draws, terms) if own is not None]
    if len(moved) < len(terms):
        return None
    experiment = moved[0].experiment
    draws = experiment.prior.resampler
    if not draws:
        return None

    pilot = Pilot(design, seed)
    trial = on_prior_draws(moved[0], draws.even_count)
    most_inner = _TRIAL_INNER_IF_SHARED if trial.shares_draws else _TRIAL_INNER
    trial = replace(trial, inner=min(trial.inner, most_inner))
    scores = pilot.scores(trial)
    inverse_ess = trial.inverse_ess(scores)
    allowed = _most_inverse_ess(terms[0])
    if stretched:
        allowed *= _STRETCH

    if experiment.latents:
        # Only the gain about the parameters wears the draws thin.
        latents = Term(experiment, free=np.arange(len(experiment.prior.kinds), experiment.size))
        about_latents = pilot.scores(on_prior_draws(latents, _TRIAL_INNER))
        gain = valid_mean(about_latents.losses) - valid_mean(scores.losses)
        suffice = inverse_ess <= allowed and np.exp(gain) <= allowed * draws.distinct / 3
    else:
        # The generating draw's repeats in the pilot share its weight.
        among_distinct = inverse_ess * trial.inner / draws.distinct
        suffice = inverse_ess <= 2 * allowed and among_distinct <= allowed
    return moved if suffice else None


def wears_draws_out(term: Term, design: Design) -> bool:
    """Whether a search on a posterior's own draws could no longer tell such designs apart."""
    experiment = term.experiment
    if not experiment.own_draws:
        return False
    # Each outcome keeps its part of the draws, so a few outcomes cannot wear them out.
    if log2_outcomes(experiment) < np.log2(_WORN_INVERSE_ESS * _TRIAL_INNER / 4):
        return False
    trial = on_prior_draws(Term.whole(experiment), _TRIAL_INNER)
    scores = trial.sample(outer=32, seed=0).scores(design)
    return trial.inverse_ess(scores) > _WORN_INVERSE_ESS


def too_few_draws(experiment: Experiment) -> str:
    assert experiment.prior.resampler
    count = experiment.prior.resampler.distinct
    return (
        f"The estimate is not reliable, and may understate what the experiment teaches: the "
        f"posterior's {count:,} draws are too few for so informative a design, and no smooth "
        f"distribution fits them. Sample {_STRETCH * count:,} draws or more, or score fewer runs."
    )


def notes_on_fit(experiment: Experiment) -> tuple[str, ...]:
    if experiment.on_draws is None:
        return ()
    return (
        "A smooth distribution fitted to the posterior stands in for its draws. That may move an "
        "sd by a few percent, which `mcse` leaves out. With more draws it is needed less often.",
    )


def _gain_moved_by_fit(
    fitted: Experiment, own: Experiment, design: Design, seed: int
) -> float | None:
    """The gain on the fitted distribution less that on the draws. None if they agree."""
    assert own.prior.resampler
    # On equally few inner draws, both estimates fall short alike.
    inner = power_of_two(own.prior.resampler.distinct / 8, least=8, most=512)

    def losses(experiment: Experiment) -> Array:
        estimator = on_prior_draws(Term.whole(experiment), inner)
        outer = 4096 if estimator.shares_draws else 512
        return estimator.sample(outer, seed).losses(design)

    on_fit = losses(fitted)
    on_draws = losses(own)
    error = np.linalg.norm([standard_error(each[np.isfinite(each)]) for each in (on_fit, on_draws)])
    gain = -valid_mean(on_draws)
    excess = -valid_mean(on_fit) - gain
    allowed = max(_AGREEMENT_NATS, _AGREEMENT_FRACTION * gain) + 3 * error
    return excess if abs(excess) > allowed else None


def doubts_about_fit(experiment: Experiment, design: Design, seed: int) -> tuple[str, ...]:
    """For an estimate on the fitted distribution: signs that it is unlike the draws."""
    own = experiment.on_draws
    if not (own and own.prior.resampler):
        return ()
    if experiment.prior.misfit:
        fault = f"misses how {quoted(experiment.prior.misfit)} depends on the other parameters"
    else:
        excess = _gain_moved_by_fit(experiment, own, design, seed)
        if excess is None:
            return ()
        fault = f"moves the gain about all parameters by {excess:+.2g} nats or more"
    return (
        "The estimate is not reliable. It needs a smooth distribution fitted to the posterior, "
        f"and that {fault}. The draws themselves serve for SEL and for SIL without `var_names`, "
        "while they outnumber 50 × exp(gain): sample more of them, or score fewer runs.",
    )


def doubts_about_range(term: Term) -> tuple[str, ...]:
    """A fitted distribution holds only roughly how random effects depend on their spread.

    That leaves an average right. But much of the range of outcomes lies in what the new data will
    show of that spread.
    """
    experiment = term.experiment
    groups = experiment.groups
    if not (term.scorer.reads_range and experiment.on_draws and groups):
        return ()
    if not groups.are_many(len(experiment.prior.kinds)):
        return ()
    return (
        "`sd_after_5%` and `sd_after_95%` may be too close together, though `sd_after` stands: "
        "they rest on a smooth distribution fitted to the posterior of many random effects. Give "
        'estimator="refit", with the model and the data that gave the posterior.',
    )
