"""When a posterior's own draws can stand for it, in place of the distribution fitted to them.

They are exact while each simulated experiment leaves weight on many of them: with 4,000 draws, up
to a gain of about 4 nats.
"""

from dataclasses import replace

import numpy as np

from pymc_ace.arrays import Design
from pymc_ace.errors import quoted
from pymc_ace.losses.base import standard_error
from pymc_ace.losses.importance import Proposal
from pymc_ace.losses.replicates import valid_mean
from pymc_ace.losses.selection import Method, Part, Terms, mean_over_valid, plain, power_of_two
from pymc_ace.model.experiment import Experiment

# The generating draw's mean share of the weight, at which the bias left is about 0.02 nats or 3%.
_MOST_SHARE = {"nats": 0.08, "relative": 0.05}
_AGREEMENT = (0.03, 0.05)  # nats, and a share of the gain


def _on_draws(part: Part) -> Part | None:
    """None for a part that holds some parameters fixed, as no two draws share their values."""
    experiment, fitted = part.experiment.on_draws, len(part.experiment.prior.kinds)
    among = part.free[part.free < fitted]
    if experiment is None or len(among) not in (0, fitted):
        return None
    own = len(experiment.prior.kinds)
    free = np.r_[np.arange(own if len(among) else 0), part.free[part.free >= fitted] - fitted + own]
    return Part(experiment, part.scorer and part.scorer.under(experiment.prior), free, part.sign)


def _counts(experiment: Experiment) -> tuple[int, int]:
    resampler = experiment.prior.samplers[0]
    return resampler.count, resampler.distinct


def own_method(terms: Terms, design: Design, seed: int) -> tuple[Terms, Method] | None:
    """The loss on the draws and an estimator for its first part, if the draws suffice."""
    parts = [moved for part in terms.parts if (moved := _on_draws(part))]
    if len(parts) < len(terms.parts):
        return None
    whole, (count, distinct) = parts[0], _counts(parts[0].experiment)
    every = power_of_two(4.2 * count, 32, 32768)  # so that each is picked about equally often
    pilot = plain(whole, min(every, 16384 if whole.can_share_draws else 2048))
    report = pilot.pilot(design, seed)
    share = mean_over_valid(report.share, report)
    # The generating draw's repeats in the pilot share its weight.
    most = _MOST_SHARE["nats" if terms.is_information else "relative"]
    if share > 2 * most or share * pilot.inner / distinct > most:
        return None
    if whole.can_share_draws:
        method = Method(whole, every, extrapolates=terms.wrap is None, distinct=max(distinct, 8))
    else:
        method = Method(whole, power_of_two(share * pilot.inner / 0.004, 256, 4096), Proposal(0))
    return replace(terms, parts=parts), method


def doubts_about_fit(experiment: Experiment, design: Design, seed: int) -> tuple[str, ...]:
    """For an estimate on the fitted distribution: signs that it is unlike the draws."""
    if experiment.on_draws is None:
        return ()
    if experiment.prior.misfit:
        fault = f"misses how {quoted(experiment.prior.misfit)} depends on the other parameters"
    else:
        # On equally few inner draws, both estimates fall short alike.
        inner = power_of_two(_counts(experiment.on_draws)[1] / 8, 8, 512)
        fitted, own = (
            plain(part, inner).surface(4096 if part.can_share_draws else 512, seed).losses(design)
            for part in (
                Part(e, None, np.arange(e.size)) for e in (experiment, experiment.on_draws)
            )
        )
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
