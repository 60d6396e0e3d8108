"""The acceptance test: how probable is it that a proposed design is better than the current one?"""

import numpy as np
from scipy import special

from pymc_ace.arrays import Array
from pymc_ace.search.objective import Objective
from pymc_ace.search.problem import Sweep

_SURE_BETTER, _SURE_WORSE = 0.98, 0.15


def _t_test(current: Array, proposed: Array, paired: bool) -> float:
    """The posterior probability under normal losses and a reference prior."""
    count, gain = len(current), current.mean() - proposed.mean()
    if paired:
        variance, df = (current - proposed).var(ddof=1), count - 1
    else:
        variance, df = current.var(ddof=1) + proposed.var(ddof=1), 2 * count - 2
    return float(special.stdtr(df, gain / np.sqrt(variance / count)) if variance else gain > 0)


def _binary_test(current: Array, proposed: Array, paired: bool) -> float:
    """The same for 0/1 losses, under uniform priors."""
    if paired:
        wins, losses = (proposed < current).sum(), (proposed > current).sum()
        return float(special.betainc(1 + losses, 1 + wins, 0.5))
    count, grid = len(current), (np.arange(400) + 0.5) / 400
    rates = special.betaincinv(1 + current.sum(), 1 + count - current.sum(), grid)
    return float(special.betainc(1 + proposed.sum(), 1 + count - proposed.sum(), rates).mean())


def _rank_test(current: Array, proposed: Array, paired: bool) -> float:
    """One minus the p-value of Wilcoxon's signed-rank or rank-sum test, for any distribution."""
    from scipy import stats

    test = stats.wilcoxon if paired else stats.mannwhitneyu
    return float(test(current, proposed, alternative="less", method="asymptotic").pvalue)


_TESTS = {"t": _t_test, "binary": _binary_test, "rank": _rank_test}


def probability_better(current: Array, proposed: Array, test: str, paired: bool) -> float:
    if not np.isfinite(proposed).all() or np.array_equal(current, proposed):
        return 0.0
    if not np.isfinite(current).all():
        return 1.0
    if test in ("auto", "binary"):
        is_binary = all(((losses == 0) | (losses == 1)).all() for losses in (current, proposed))
        if test == "binary" and not is_binary:
            raise ValueError('ACE(test="binary") needs a loss of 0 or 1. Use test="auto".')
        test = "binary" if is_binary else "t"
    return _TESTS[test](current, proposed, paired)


class Judge:
    """Decides on proposals with draws of its own, which the proposals have not been fitted to."""

    def __init__(self, sweep: Sweep, objective: Objective) -> None:
        self._sweep, self._objective = sweep, objective
        self._batches: list[Objective] = []
        self._known: tuple[Array, float] | None = None

    def _batch(self, index: int) -> Objective:
        if index >= 8:  # more would hold too much memory
            return self._sweep.fresh_objective(0)
        while len(self._batches) <= index:
            self._batches.append(self._sweep.fresh_objective(0))
        return self._batches[index]

    def accepts(self, x: Array, proposal: Array) -> bool:
        if self._sweep.scheme.exact:
            return self._is_lower(x, proposal)
        return self._sweep.rng.random() < self.probability(x, proposal)

    def _is_lower(self, x: Array, proposal: Array) -> bool:
        if self._known is None or self._known[0] is not x:
            self._known = (x, float(self._objective.losses(x).mean()))
        value = float(self._objective.losses(proposal).mean())
        if value < self._known[1] - 1e-12 * abs(value):
            self._known = (proposal, value)
        return self._known[0] is proposal

    def probability(self, x: Array, proposal: Array) -> float:
        method, probability = self._sweep.method, 0.0
        pairs: list[Array] = []
        while not self._sweep.out_of_time():
            if method.paired:
                pairs.append(self._batch(len(pairs)).trial(x, np.stack([x, proposal])))
            else:
                batches = (self._sweep.fresh_objective(0) for _ in range(2))
                pairs.append(
                    np.stack([b.losses(d) for b, d in zip(batches, (x, proposal), strict=True)])
                )
            current, proposed = np.hstack(pairs)
            enough = len(current) >= method.test_draws if method.test_draws else len(pairs) >= 4
            if enough or method.early_stopping:
                probability = probability_better(current, proposed, method.test, method.paired)
            if enough:
                break
            if method.early_stopping and not _SURE_WORSE < probability < _SURE_BETTER:
                return float(probability > 0.5)
        return probability
