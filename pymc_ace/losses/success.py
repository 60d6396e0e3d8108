"""The chance that a study fails to meet a rule, and how well it estimates the rule's quantity.

A rule is a step function of a posterior, so the noise in that does not average out: it biases a
power in proportion to one over the number of draws. Half of the draws show twice that bias, so each
study's loss is

    2 × (fails on all the draws) − (mean over the two halves of: fails on that half)
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from pymc_ace.arrays import Array, flatten
from pymc_ace.batches import BATCHES, BatchMeans, Effort, standard_error
from pymc_ace.errors import quoted
from pymc_ace.graph.draws import Values
from pymc_ace.inference.base import Estimator
from pymc_ace.inference.choose import Attempt
from pymc_ace.inference.pilot import power_of_two
from pymc_ace.losses.monte_carlo import Batches, MonteCarloLoss
from pymc_ace.losses.variables import Reader, Variables
from pymc_ace.model.binding import Binding, element_labels
from pymc_ace.scoring.posteriors import Posteriors
from pymc_ace.scoring.scorer import Scorer
from pymc_ace.scoring.scores import Scores
from pymc_ace.scoring.term import Term
from pymc_ace.simulation.simulate import Simulated
from pymc_ace.simulation.sources import Source
from pymc_ace.simulation.truth import Truth

Quantity = Callable[[Mapping[str, Array]], Any] | str

INTERVAL = (0.025, 0.975)

_SHAPE_SECONDS = 1.5e-8  # for one inner draw
_TRIAL_DRAWS = 509  # a prime, so that a function with its axes swapped is unlikely to fit
_FAR = 12  # times the prior's spread, for draws that show what values a quantity can take

# The standard error is to be a tenth of the power or of 1 − power, within these limits.
_MOST_ERROR = 0.01
_LEAST_ERROR = 0.002
_BATCH = 128  # studies
_MOST_STUDIES = 16_384
_ROUNDING_UP = 1.3  # a batch may be so many times what is affordable, to reach a power of two
_GROWTH = (1.1, 1.5)  # the least and the most factor by which the batches grow at a time
_MARGIN = 1.05  # times the batches that the error so far calls for
_FIRST_SECONDS = 120.0  # of one core; slower methods begin with fewer studies
_MOST_CORRECTION = 0.025  # of a power; beyond it, the bias is no longer in proportion to the noise
_LENIENCE = 4  # a few poor posteriors lower the mean effective sample size more than they matter

_MOST_WATCHED = 12  # numbers that a truth leaves to their priors
_PARTS = 5  # of such a prior, by quantiles
_MOST_VARIATION = 0.2  # in the power between those parts


class Criterion(Protocol):
    """What is needed of a rule. `values` has a row for each of its `quantities`."""

    @property
    def quantities(self) -> Sequence[Quantity]: ...

    @property
    def wanted_ess(self) -> float: ...

    def verdicts(self, posteriors: Posteriors, values: Array) -> Array: ...

    def verdicts_if_known(self, values: Array) -> Array: ...

    def check_possible(self, values: Array) -> None: ...


class Studies(NamedTuple):
    """What is kept of each study. The middle ones are about the rule's first quantity."""

    loss: Array
    correction: Array  # the part of the loss that makes up for the noise
    true: Array
    mean: Array
    low: Array
    high: Array
    watched: Array  # (true values, studies)

    @classmethod
    def of(cls, found: BatchMeans) -> "Studies":
        """Those in which the model is valid."""
        details = np.vstack(found.details)
        rows = details[np.isfinite(details).all(1)].T
        loss, correction, true, mean, low, high = rows[:6]
        return cls(loss, correction, true, mean, low, high, watched=rows[6:])


@dataclass(frozen=True)
class _Element:
    """One number of a variable, as a function of the parameters."""

    name: str
    position: int

    def __call__(self, parameters: Mapping[str, Array]) -> Array:
        values = parameters[self.name]
        return values.reshape(len(values), -1)[:, self.position]


def _as_function(binding: Binding, f: Quantity) -> Callable[[Mapping[str, Array]], Any]:
    if not isinstance(f, str):
        return f
    dag = binding.dag
    is_whole_name = dag.aliases.get(f, f) in dag.graphs
    shown = f if is_whole_name else f.partition("[")[0]
    name = dag.aliases.get(shown, shown)
    if name not in dag.free + dag.deterministics:
        known = quoted(map(dag.shown, binding.parameter_names()))
        raise ValueError(f"{f!r} in the rule is not a parameter of the model. Those are: {known}.")
    labels = binding.element_labels([name])
    if len(labels) == 1 and is_whole_name:
        return _Element(shown, 0)
    if f not in labels:
        raise ValueError(
            f"{f!r} in the rule must be one number. The elements of {shown!r} are "
            f"{quoted(labels[:8])}{', ...' if len(labels) > 8 else ''}: name one of them."
        )
    return _Element(shown, labels.index(f))


@dataclass(frozen=True)
class _Failure(Scorer):
    """1 where the rule is not met. Its details are those of `Studies`."""

    rule: Criterion
    functions: Sequence[Callable[[Mapping[str, Array]], Any]]
    reader: Reader
    data: Values
    watched: Sequence[str] = ()

    @property
    def shape_seconds(self) -> float:
        return _SHAPE_SECONDS

    @property
    def reads_state(self) -> bool:
        return False

    @property
    def wanted_ess(self) -> float:
        return self.rule.wanted_ess

    def values(self, parameters: Values, draws: int) -> Array:
        """(quantities, draws)"""
        variables = Variables(self.reader, self.data | parameters, draws)
        rows = [np.asarray(function(variables), dtype=float) for function in self.functions]
        for row in rows:
            if row.shape != (draws,):
                raise ValueError(
                    f"A function in a rule must return one number for each of the {draws} draws, "
                    f"but returned shape {row.shape}. The draws are on the first axis."
                )
        return np.array(rows)

    def score(self, simulated: Simulated, infer: Callable[[], Posteriors]) -> Scores:
        count = len(simulated.data)
        posteriors = infer().with_weights_kept()
        values = self.values(posteriors.parameters, posteriors.count)
        fails, *by_half = (
            1.0 - self.rule.verdicts(each, values) for each in (posteriors, *posteriors.halves())
        )
        correction = fails - np.mean(by_half, axis=0)
        details = [
            fails + correction,
            correction,
            self.values(simulated.parameters, count)[0],
            posteriors.average(values[:1])[:, 0],
            *posteriors.quantiles(values[0], np.array(INTERVAL)).T,
            *(row for name in self.watched for row in flatten(simulated.parameters[name], count)),
        ]
        return Scores.without_weights(fails + correction, np.column_stack(details))


@dataclass(kw_only=True)
class SuccessLoss(MonteCarloLoss):
    """`labels` are those of each parameter's elements, and `watched` those among the details."""

    labels: Mapping[str, list[str]]
    watched: Sequence[str] = ()

    @property
    def _scorer(self) -> _Failure:
        scorer = self.terms[0].scorer
        assert isinstance(scorer, _Failure)
        return scorer

    def under(self, truth: Truth) -> Self:
        """The few parameters that a user may have forgotten to name are watched."""
        names = []
        watched: list[str] = []
        names_any = Source.TRUTH in truth.sources.values()
        for name, labels in self.labels.items():
            is_left = names_any and truth.sources[name] is Source.PRIOR
            if is_left and len(watched) + len(labels) <= _MOST_WATCHED:
                names.append(name)
                watched += labels
        term = replace(self.terms[0], truth=truth, scorer=replace(self._scorer, watched=names))
        return replace(self, truth=truth, terms=[term], watched=watched)

    @property
    def greatest_power(self) -> float:
        """That of a study so large that it would show the true values."""
        values = self._scorer.values(self.source.prior.sample(_MOST_STUDIES), _MOST_STUDIES)
        return float(self._scorer.rule.verdicts_if_known(values).mean())

    @property
    def has_few_outcomes(self) -> bool:
        """Whether the data come down to one or two counts, so that the power rises in steps."""
        experiment = self.experiment
        if experiment.latents or not all(each.is_discrete for each in experiment.responses):
            return False
        replicates = experiment.replicates(experiment.base)
        share = len(replicates[0]) / experiment.n_runs if replicates else 1
        return experiment.size == 1 or (experiment.size == 2 and share * experiment.n_values <= 2)

    def _forgotten_variables(self, studies: Studies) -> Iterator[str]:
        """A warning for each watched number on which the power depends much."""
        for label, values in zip(self.watched, studies.watched, strict=True):
            parts = np.array_split(1 - studies.loss[np.argsort(values, kind="stable")], _PARTS)
            powers = np.array([part.mean() for part in parts]).clip(0, 1)
            noise = 2 * np.sqrt(2 * studies.loss.var() / len(parts[0]))
            if np.ptp(powers) - noise > _MOST_VARIATION:
                yield (
                    f"`truth` leaves {label!r} to its prior, across which the power runs from "
                    f"{powers.min():.2f} to {powers.max():.2f}. Name it in `truth`, unless you "
                    "mean the average."
                )

    def _judged(self, attempt: Attempt, losses: Array, effort: Effort) -> Attempt:
        found = attempt.replicates
        studies = Studies.of(found)
        correction = abs(studies.correction.mean()) - 2 * standard_error(studies.correction)
        # Each is scaled as a bias, so that it equals the tolerance when it is at its own limit.
        of_noise = attempt.tolerance * correction / _MOST_CORRECTION
        of_draws = attempt.tolerance * self._scorer.wanted_ess / _LENIENCE / (found.ess or np.inf)
        remarks = (*found.remarks, *self._forgotten_variables(studies))
        found = replace(found, remarks=remarks)
        attempt = Attempt(found, [max(attempt.bias, of_noise, of_draws)], attempt.tolerance)
        return super()._judged(attempt, losses, effort)

    def _batches(self, estimators: list[Estimator], effort: Effort) -> Batches:
        [estimator] = estimators
        largest = super()._batches(estimators, replace(effort, draws=BATCHES * _BATCH)).outer
        if effort.outer is not None:
            return Batches.as_asked(effort.outer, largest)
        share = min(effort.thoroughness, 1)
        # Shared draws mean few responses, where Sobol points need fewer studies.
        usual = _BATCH / 2 if estimator.shares_draws else _BATCH
        affordable = min(usual * share, _FIRST_SECONDS * share / BATCHES / estimator.cost)
        outer = power_of_two(max(affordable, 1) * _ROUNDING_UP, estimator.smallest_batch, largest)
        most = max(int(_MOST_STUDIES * effort.thoroughness / outer), BATCHES)
        return Batches(outer=outer, fewest=BATCHES, most=most, most_if_noisy=most)

    def _more_batches(self, count: int, excess: float) -> int:
        growth = np.clip(_MARGIN * excess**2, *_GROWTH)
        return int(np.ceil(count * growth))

    def _wanted_error(self, estimators: list[Estimator], loss: float, effort: Effort) -> float:
        if effort.thoroughness == 1:
            wanted = np.clip(min(loss, 1 - loss) / 10, _LEAST_ERROR, _MOST_ERROR)
        else:  # only how it compares with a wanted power matters
            wanted = _MOST_ERROR
        return float(wanted / effort.thoroughness**0.5)

    def _allowed_error(self, losses: Array) -> float:
        return 5 * _MOST_ERROR


def success_loss(binding: Binding, rule: Criterion) -> SuccessLoss:
    model = binding.model
    experiment = binding.experiment()
    functions = [_as_function(binding, f) for f in rule.quantities]
    lasting = [n for n in binding.dag.data if model.lasts(n) and n not in model.design_names]
    reader = Reader.of(binding, experiment, [*binding.parameter_names(), *lasting])
    scorer = _Failure(rule, functions, reader, binding.old_conditions().values)

    z = np.random.default_rng(0).standard_normal((len(experiment.prior.kinds), _TRIAL_DRAWS))
    spreads = np.geomspace(1 / _FAR, _FAR, _TRIAL_DRAWS)
    rule.check_possible(scorer.values(experiment.prior(z * spreads), _TRIAL_DRAWS))

    binding.notes.append(f"The loss is the chance that this is not met: {rule}.")
    return SuccessLoss(
        name="chance of failure",
        experiment=experiment,
        terms=[Term.whole(experiment, scorer)],
        labels={n: element_labels(binding.dag, n, binding.dag.shapes[n]) for n in model.parameters},
    )
