"""The chance that a study fails to meet a rule, and how well it estimates the rule's quantity.

A rule is a step function of a posterior, so the noise in that does not average out. With 400
effective draws, a probability near 0.975 is off by about 0.13 on the normal scale. That adds about
0.001 to a false-positive rate of 0.025, and takes 0.002 from a power of 0.8.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_ace.arrays import Array, Design, flatten
from pymc_ace.batches import BATCHES, Effort
from pymc_ace.doubts import MOST_INVALID
from pymc_ace.errors import quoted
from pymc_ace.graph.draws import Values
from pymc_ace.inference.base import Estimator
from pymc_ace.inference.pilot import power_of_two
from pymc_ace.losses.monte_carlo import Batches, MonteCarloLoss
from pymc_ace.losses.variables import Reader, Variables
from pymc_ace.model.binding import Binding
from pymc_ace.scoring.posteriors import Posteriors
from pymc_ace.scoring.scorer import Scorer
from pymc_ace.scoring.scores import Scores
from pymc_ace.scoring.term import Term
from pymc_ace.simulation.simulate import Simulated
from pymc_ace.simulation.truth import Truth

Quantity = Callable[[Mapping[str, Array]], Any] | str

INTERVAL = (0.025, 0.975)

_WANTED_ESS = 400
_SHAPE_SECONDS = 1.5e-8  # for one inner draw
_TRIAL_VALUES = 2**18  # responses, in the studies that show whether the model is valid
_TRIAL_DRAWS = 509  # a prime, so that a function with its axes swapped is unlikely to fit

# The standard error is to be at most the first, and a tenth of the smaller chance down to the last.
_MOST_ERROR = 0.01
_LEAST_ERROR = 0.002
_FIRST_STUDIES = 2048
_MOST_STUDIES = 16_384
_FIRST_SECONDS = 120.0  # of one core; slower methods begin with fewer studies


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
    """1 where the rule is not met.

    Its details are that loss; the first quantity's true value, posterior mean and `INTERVAL`; and
    the true values of the `watched` variables.
    """

    functions: Sequence[Callable[[Mapping[str, Array]], Any]]
    verdicts: Callable[[Posteriors, Array], Array]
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
        return _WANTED_ESS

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
        posteriors = infer()
        values = self.values(posteriors.parameters, posteriors.count)
        fails = ~self.verdicts(posteriors, values)
        details = [
            self.values(simulated.parameters, count)[0],
            posteriors.average(values[:1])[:, 0],
            *posteriors.quantiles(values[0], np.array(INTERVAL)).T,
            *(row for name in self.watched for row in flatten(simulated.parameters[name], count)),
        ]
        return Scores.without_weights(fails.astype(float), np.column_stack([fails, *details]))


@dataclass(kw_only=True)
class SuccessLoss(MonteCarloLoss):
    """Its batches' details are those of `_Failure`."""

    def under(self, truth: Truth, watched: Sequence[str]) -> "SuccessLoss":
        """With its data simulated from `truth`, and the `watched` variables among its details."""
        [term] = self.terms
        assert isinstance(term.scorer, _Failure)
        scorer = replace(term.scorer, watched=watched)
        return replace(self, terms=[replace(term, scorer=scorer, truth=truth)])

    def check_valid(self, design: Design) -> None:
        """A vague prior is refused at once, where an estimate would first run for a long time."""
        [term] = self.terms
        count = power_of_two(_TRIAL_VALUES / self.experiment.n_values, least=128, most=4096)
        simulated = term.simulation(count, seed=0).run(design, term.free)
        is_invalid = ~np.isfinite(simulated.log_likelihood)
        if is_invalid.mean() <= MOST_INVALID:
            return

        def separation(name: str) -> float:
            values = flatten(simulated.parameters[name], count)
            shift = values[:, is_invalid].mean(1) - values.mean(1)
            return float(np.nan_to_num(np.abs(shift) / values.std(1)).max())

        named = term.truth.programs if term.truth else ()
        culprit = max(self.experiment.prior.coordinates.keys() - named, key=separation, default="")
        cure = "Check the values in `truth`."
        if culprit and not is_invalid.all():
            cure = (
                f"That comes mostly from the prior of {culprit!r}. Narrow it, or keep it for the "
                f'analysis and tell ace.power what to simulate from: truth={{"{culprit}": ...}}.'
            )
        raise ValueError(
            f"The model is invalid in {is_invalid.mean():.0%} of the simulated studies: a rate "
            f"overflows, or a parameter is out of range. {cure}"
        )

    def _batches(self, estimators: list[Estimator], effort: Effort) -> Batches:
        usual = super()._batches(estimators, replace(effort, draws=effort.draws or _FIRST_STUDIES))
        if effort.draws is not None:
            return usual
        [estimator] = estimators
        affordable = _FIRST_SECONDS / BATCHES / estimator.cost
        outer = power_of_two(min(usual.outer, affordable), estimator.smallest_batch, usual.outer)
        fewest = max(BATCHES, min(usual.fewest, int(affordable * BATCHES / outer)))
        most = int(_MOST_STUDIES * min(effort.thoroughness, 1) / outer)
        return Batches(outer=outer, fewest=fewest, most=most, most_if_noisy=most)

    def _wanted_error(self, estimators: list[Estimator], loss: float, effort: Effort) -> float:
        wanted = np.clip(min(loss, 1 - loss) / 10, _LEAST_ERROR, _MOST_ERROR)
        return float(wanted / effort.thoroughness**0.5)

    def _allowed_error(self, losses: Array) -> float:
        return 2.5 * _MOST_ERROR


def success_loss(
    binding: Binding,
    sentence: str,
    quantities: Sequence[Quantity],
    verdicts: Callable[[Posteriors, Array], Array],
) -> SuccessLoss:
    """`verdicts` says which posteriors meet the rule, from the `quantities` at their draws."""
    model = binding.model
    experiment = binding.experiment()
    functions = [_as_function(binding, f) for f in quantities]
    lasting = [n for n in binding.dag.data if model.lasts(n) and n not in model.design_names]
    reader = Reader.of(binding, experiment, [*binding.parameter_names(), *lasting])

    scorer = _Failure(functions, verdicts, reader, binding.old_conditions().values)
    scorer.values(experiment.prior.sample(_TRIAL_DRAWS), _TRIAL_DRAWS)
    binding.notes.append(f"The loss is the chance that this is not met: {sentence}.")
    terms = [Term.whole(experiment, scorer)]
    return SuccessLoss(name="chance of failure", experiment=experiment, terms=terms)
