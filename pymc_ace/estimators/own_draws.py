"""When a posterior's own draws can stand for it, in place of the distribution fitted to them.

They are exact while each simulated experiment leaves weight on many of them: with 4,000 draws, up
to a gain of about 4 nats.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_ace.arrays import Design
from pymc_ace.errors import quoted
from pymc_ace.estimators.pilot import Pilot, power_of_two
from pymc_ace.estimators.registry import on_prior_draws
from pymc_ace.estimators.simulated import Term
from pymc_ace.estimators.summed import log2_outcomes
from pymc_ace.model.experiment import Experiment
from pymc_ace.replicates import standard_error, valid_mean

# The generating draw's mean share of the weight, at which the bias left is about 0.02 nats or 3%.
_MOST_SHARE = {"nats": 0.08, "relative": 0.05, "shapes": 0.008}
_STRETCH = 4  # of that share, within which the draws beat a distribution that misfits them
_WORN_SHARE, _TRIAL_INNER = 0.2, 2048  # a gain of about 6 nats
_AGREEMENT = (0.03, 0.05)  # nats, and a share of the gain


def _on_draws(term: Term) -> Term | None:
    """None for a term that holds some parameters fixed, as no two draws share their values."""
    experiment, fitted = term.experiment.on_draws, len(term.experiment.prior.kinds)
    among = term.free[term.free < fitted]
    if experiment is None or len(among) not in (0, fitted):
        return None
    own = len(experiment.prior.kinds)
    free = np.r_[np.arange(own if len(among) else 0), term.free[term.free >= fitted] - fitted + own]
    scorer = term.scorer and term.scorer.under(experiment.prior)
    return replace(term, experiment=experiment, free=free, scorer=scorer)


def on_own_draws(
    terms: Sequence[Term], design: Design, seed: int, stretched: bool = False
) -> list[Term] | None:
    """The terms on a posterior's own draws, if they suffice; or nearly, where `stretched`."""
    moved = [own for term in terms if (own := _on_draws(term))]
    if len(moved) < len(terms) or not (draws := moved[0].experiment.prior.resampler):
        return None
    trial = on_prior_draws(moved[0], draws.even_count)
    trial = replace(trial, inner=min(trial.inner, 16384 if trial.shares_draws else 2048))
    report = Pilot(design, seed).report(trial)
    share = trial.inverse_ess(report)
    most = _MOST_SHARE["nats" if terms[0].is_information else "relative"]
    most = _MOST_SHARE["shapes"] if terms[0].reading else most
    most *= _STRETCH if stretched else 1
    if moved[0].experiment.latents:  # only the gain about the parameters wears the draws thin
        experiment = moved[0].experiment
        given = on_prior_draws(
            Term(experiment, np.arange(len(experiment.prior.kinds), experiment.size)), 2048
        )
        gain = valid_mean(Pilot(design, seed).report(given).losses) - valid_mean(report.losses)
        return moved if share <= most and np.exp(gain) <= most * draws.distinct / 3 else None
    # The generating draw's repeats in the pilot share its weight.
    return None if share > 2 * most or share * trial.inner / draws.distinct > most else moved


def wears_draws_out(term: Term, design: Design) -> bool:
    """Whether a search on a posterior's own draws could no longer tell such designs apart."""
    experiment = term.experiment
    if not experiment.own_draws or log2_outcomes(experiment) < np.log2(
        _WORN_SHARE * _TRIAL_INNER / 4
    ):
        return False
    trial = on_prior_draws(Term.whole(experiment), _TRIAL_INNER)
    return trial.inverse_ess(trial.sample(32, 0).report(design)) > _WORN_SHARE


def too_few_draws(experiment: Experiment) -> str:
    assert experiment.prior.resampler
    count = experiment.prior.resampler.distinct
    return (
        f"The estimate is not reliable, and may understate what the experiment teaches: the "
        f"posterior's {count:,} draws are too few for so informative a design, and no smooth "
        f"distribution fits them. Sample {_STRETCH * count:,} draws or more, or score fewer runs."
    )


def doubts_about_fit(experiment: Experiment, design: Design, seed: int) -> tuple[str, ...]:
    """For an estimate on the fitted distribution: signs that it is unlike the draws."""
    if not (experiment.on_draws and (draws := experiment.on_draws.prior.resampler)):
        return ()
    if experiment.prior.misfit:
        fault = f"misses how {quoted(experiment.prior.misfit)} depends on the other parameters"
    else:
        # On equally few inner draws, both estimates fall short alike.
        inner = power_of_two(draws.distinct / 8, 8, 512)
        pair = (on_prior_draws(Term.whole(e), inner) for e in (experiment, experiment.on_draws))
        fitted, own = (e.sample(4096 if e.shares_draws else 512, seed).losses(design) for e in pair)
        noise = np.linalg.norm([standard_error(x[np.isfinite(x)]) for x in (fitted, own)])
        excess = valid_mean(own) - valid_mean(fitted)
        if not abs(excess) > max(_AGREEMENT[0], -_AGREEMENT[1] * valid_mean(own)) + 3 * noise:
            return ()
        fault = f"moves the gain about all parameters by {excess:+.2g} nats or more"
    return (
        "The estimate is not reliable. It needs a smooth distribution fitted to the posterior, "
        f"and that {fault}. The draws themselves serve for SEL and for SIL without `var_names`, "
        "while they outnumber 50 × exp(gain): sample more of them, or score fewer runs.",
    )
