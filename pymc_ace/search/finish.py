"""End a search: pick its best design, tidy it, bound its efficiency, and estimate its loss."""

import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.batches import Effort, standard_error
from pymc_ace.estimate import Estimate
from pymc_ace.progress import Report
from pymc_ace.search.bound import Bound, with_bound
from pymc_ace.search.controls import Controls
from pymc_ace.search.multistart import Search
from pymc_ace.search.problem import Problem
from pymc_ace.search.refine import best_refined
from pymc_ace.search.sweep import Sweep
from pymc_ace.search.tidy import tidy

_RANDOM_RIVALS = 4  # designs that a search which was cut short must beat
_RIVAL_SECONDS = 0.5  # that they may take even when the time is up
_MOST_FINALISTS = 4  # refined starts that are scored again
# The finalists are scored again only if `max_time` would pay for work on this many coordinates.
_RESCORING_COORDINATES = 3000
_AGREEING_TOLERANCES = 2.5  # between two starts that have found equally good designs
_TIGHT_EFFICIENCY = 0.995  # a bound that leaves nothing worth a longer search
_OVERRUN_SECONDS = 0.5  # that the final estimate may take beyond `max_time`
_INTERRUPTED_SECONDS = 1.0  # that it may take after Ctrl-C


@dataclass(frozen=True)
class Conclusion:
    """A search's answer. It has `settled` if it comes from a start that converged."""

    x: Array
    loss: Estimate
    interrupted: bool
    settled: bool = False
    bound: Bound | None = None

    def has_converged(self, agreeing_starts: int) -> bool:
        """Whether another start, or the efficiency bound, confirms the design."""
        if np.isinf(self.loss.value):
            return False
        if self.bound is not None and self.bound.efficiency >= _TIGHT_EFFICIENCY:
            return True
        return self.settled and agreeing_starts > 1


def count_agreeing_starts(problem: Problem, search: Search) -> int:
    """How many independent starts came as low as the best. Offspring of a leader do not count."""
    ranked = search.ranked()
    independent = [start for start in ranked if not start.perturbed]
    if not independent:
        return 0
    best = ranked[0]
    margin = _AGREEING_TOLERANCES * problem.tolerance(best.value)
    count = sum(start.value <= best.value + margin for start in independent)
    rival = next((start for start in independent if start is not best), None)
    if count > 1 or problem.scheme.exact or rival is None or best.x is None or rival.x is None:
        return count
    # The monitor's own noise may part equal designs, but it cannot vouch for a wide gap.
    gap = problem.monitor.change(best.x, rival.x)
    if gap.mean() <= margin + min(2 * standard_error(gap), 2 * margin):
        return count + 1
    return count


def gain_over_random(problem: Problem, search: Search) -> float:
    """The median loss of the random first designs, less that of the best start."""
    ranked = search.ranked()
    random = [s for s in ranked if not (s.perturbed or problem.takes_scouted(s.index))]
    first_losses = [start.trace[0] for start in random if np.isfinite(start.trace[0])]
    if not first_losses:
        return np.nan
    return float(np.median(first_losses) - ranked[0].value)


def _rivals(problem: Problem, search: Search, deadline: float) -> Iterator[Array]:
    """The designs that were known before any start, and if scores are exact a few random ones."""
    known = (search.scouted, problem.fallback, problem.own)
    yield from {x.tobytes(): x for x in known if x is not None}.values()
    if not problem.scheme.exact:
        return
    rng = np.random.default_rng(problem.seed)
    for _ in range(_RANDOM_RIVALS):
        if time.time() >= deadline:
            return
        x = problem.space.random(rng)
        if problem.space.is_feasible(x):
            yield x


def _best_rival(problem: Problem, search: Search, deadline: float) -> Array | None:
    """One that beats the leading start, as it may if the search was cut short."""
    ranked = search.ranked()
    if not ranked:
        objective = problem.objective(problem.seed + 1, level=0)
        least = np.inf
    else:
        objective = problem.monitor
        least = ranked[0].value
    rivals: Iterable[Array]
    if ranked and ranked[0].converged and not problem.scheme.exact:
        # The leader has improved on designs like the other rivals, which could win only by noise.
        rivals = [] if problem.own is None else [problem.own]
    else:
        rivals = _rivals(problem, search, max(deadline, time.time() + _RIVAL_SECONDS))
    best = None
    for x in rivals:
        loss = objective.losses(x).mean()
        if loss < least and not problem.invalidity(x):
            best = x
            least = loss
    return best


def choose(problem: Problem, search: Search, hurry: bool, deadline: float) -> tuple[Array, bool]:
    """The best design, on a larger sample than any start has seen, and whether it had settled."""
    ranked = search.ranked()
    if ranked and problem.scheme.finer:
        return best_refined(problem, ranked, deadline)
    rival = _best_rival(problem, search, deadline)
    if not ranked:
        return (problem.fallback if rival is None else rival), False

    refined = [start for start in ranked if start.level > 0][:_MOST_FINALISTS]
    starts = [ranked[0], *(start for start in refined if start is not ranked[0])]
    finalists = [(start.x, start.converged) for start in starts if start.x is not None]
    if rival is not None:
        finalists.insert(0, (rival, False))
    x, settled = finalists[0]
    if hurry or problem.sweeps_are_slow:
        objective = problem.monitor
    else:
        objective = problem.objective(problem.seed + 2, level=2)
        if problem.initial is not None:
            finalists.append((problem.initial, settled))
        if len(finalists) > 1:
            designs = np.array([design for design, _ in finalists])
            losses = objective.trial(designs[0], designs).mean(axis=1)
            x, settled = finalists[int(losses.argmin())]

    if problem.method.point_exchange and not problem.scheme.multimodal:
        sweep = Sweep(problem, np.random.default_rng(problem.seed), deadline, level=1)
        x = tidy(sweep, objective, x)
    return x, settled


def _best_so_far(problem: Problem, search: Search) -> Array:
    ranked = search.ranked()
    x = ranked[0].x if ranked else search.scouted
    return problem.fallback if x is None else x


def _rough_loss(problem: Problem, search: Search, warning: str) -> Estimate:
    ranked = search.ranked()
    return Estimate(
        value=ranked[0].value if ranked else np.nan,
        mcse=np.nan,
        name=problem.loss.name,
        unit=problem.loss.unit,
        reliable=False,
        warnings=(warning,),
        notes=problem.loss.notes,
    )


def _final_loss(
    problem: Problem, x: Array, controls: Controls, deadline: float, report: Report
) -> Estimate:
    effort = Effort(
        cores=controls.cores,
        seed=problem.seed + 3,  # which the search has not used
        deadline=deadline,
        executor=controls.executor,
        thoroughness=controls.thoroughness,
        report=report,
        is_after_search=True,
    )
    replicates = problem.loss.batch_means(problem.space.unpack(x), effort)
    return replicates.estimate(problem.loss.name, problem.loss.unit)


def provisional(problem: Problem, search: Search) -> Conclusion:
    """The best design so far, with the search's own estimate of its loss."""
    warning = "The loss is the search's own rough figure. Score the design with ace.evaluate."
    loss = _rough_loss(problem, search, warning)
    return Conclusion(_best_so_far(problem, search), loss, interrupted=True)


def conclude(
    problem: Problem, search: Search, controls: Controls, interrupted: bool, report: Report
) -> Conclusion:
    now = time.time()
    end_of_budget = controls.after(1.0)
    if interrupted:
        hurry = True
        tidying_deadline = now
        estimate_deadline = now + _INTERRUPTED_SECONDS
    else:
        hurry = (controls.max_time or np.inf) < _RESCORING_COORDINATES * problem.scheme.cost
        tidying_deadline = now + (end_of_budget - now) / 3  # the rest is for the estimate
        estimate_deadline = max(end_of_budget, now) + _OVERRUN_SECONDS

    x = _best_so_far(problem, search)
    settled = False
    bound = None
    try:
        x, settled = choose(problem, search, hurry, tidying_deadline)
        if not interrupted and time.time() < end_of_budget:
            chosen = x
            x, bound = with_bound(problem, chosen, tidying_deadline)
            if x is not chosen:  # all the starts missed something
                settled = False
        loss = _final_loss(problem, x, controls, estimate_deadline, report)
    except Exception as error:  # a search is worth more than its last estimate
        cause = f"{type(error).__name__}: {error}".rstrip(".")
        warning = (
            f"The final estimate failed ({cause}). The design stands, with the search's own "
            "rough figure for its loss."
        )
        loss = _rough_loss(problem, search, warning)
    if np.isinf(loss.value):
        bound = None
    return Conclusion(x, loss, interrupted=interrupted, settled=settled, bound=bound)
