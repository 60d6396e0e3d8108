"""What every loss on a model shares."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pymc_ace.arrays import Array, Design, flatten
from pymc_ace.batches import BatchMeans, Effort
from pymc_ace.doubts import MOST_INVALID, TOLERATED_INVALID, InvalidDesignError
from pymc_ace.errors import quoted
from pymc_ace.expected_loss import ExpectedLoss
from pymc_ace.graph.agreement import checking
from pymc_ace.graph.draws import Values
from pymc_ace.graph.simulators import SimulatorError
from pymc_ace.model.binding import Binding
from pymc_ace.model.experiment import Experiment
from pymc_ace.simulation.sources import Source
from pymc_ace.simulation.truth import Truth
from pymc_ace.simulation.vague import vague_priors


@dataclass(kw_only=True)
class ModelLoss(ExpectedLoss):
    """An expected loss that comes from simulating `experiment`, from its prior or a `truth`."""

    experiment: Experiment
    truth: Truth | None = None

    @property
    def source(self) -> Experiment:
        """The experiment that makes the data."""
        return self.truth.experiment if self.truth else self.experiment

    def under(self, truth: Truth) -> Self:
        return replace(self, truth=truth)

    def exercise(self, design: Design) -> None:
        """Call the functions that binding has not called yet, so that they are checked."""

    def check_identified(self, designs: Sequence[Design], settings: int) -> None:
        """Refuse a cap on the different runs, if it leaves the loss infinite at all `designs`."""

    def outruns_draws(self, design: Design) -> bool:
        """Whether it rests on a posterior's own draws, too few of which would outlast `design`."""
        return False

    def invalidity(self, design: Design) -> float:
        try:
            cells = self.source.invalid_cells(self.source.conditions(design), 512)
        except SimulatorError:
            return 1.0
        bad = np.vstack([flatten(array) for array in cells.values()])
        return float(bad.mean(1).sum()) if bad.any(0).mean() > TOLERATED_INVALID else 0.0

    def check_valid(self, design: Design) -> None:
        """A vague prior is refused at once, where an estimate would first run for a long time."""
        conditions = self.source.conditions(design)
        for name, bad in self.source.invalid_cells(conditions).items():
            share = float(flatten(bad).any(0).mean())
            if share > 2 * MOST_INVALID:
                worst = list(map(int, np.unravel_index(bad.mean(-1).argmax(), bad.shape[:-1])))
                where = f", most often in {name}{worst or ''}"
                raise InvalidDesignError(share, where, self._cure_for_invalid(design))

    def _cure_for_invalid(self, design: Design) -> str:
        suspects = list(self.source.prior.coordinates)
        if self.truth:
            suspects = [name for name in suspects if self.truth.sources[name] is not Source.TRUTH]
        culprits = vague_priors(self.source, design, suspects)
        if not culprits:
            return "Change those settings, or " + ("`truth`." if self.truth else "the priors.")
        example = ", ".join(f'"{name}": ...' for name in culprits)
        return (
            f"That comes from the prior of {quoted(culprits)}. Narrow it, change those settings, "
            f"or keep it for the analysis and say what to simulate from: truth={{{example}}}."
        )

    def batch_means(self, design: Design, effort: Effort) -> BatchMeans:
        with np.errstate(all="ignore"):
            self.check_valid(design)
        found = super().batch_means(design, effort)
        if self.truth:
            return replace(found, remarks=(*found.remarks, *self.truth.remarks))
        return found


class Loss(ABC):
    """A loss to minimise."""

    @property
    def _about(self) -> Sequence[str]:
        """The variables that the user has named as its subject."""
        return getattr(self, "var_names", None) or ()

    @property
    def _reads(self) -> Sequence[str] | None:
        """Every variable that the loss may ask for by name, or None if it may ask for any."""
        if not hasattr(self, "var_names"):
            return None
        held = getattr(self, "point", None) or ()
        return [*self._about, *held, *(getattr(self, "random_effects", None) or ())]

    def _function_values(
        self, binding: Binding, design: Design, state: Values, draws: int
    ) -> Array:
        """What any function of the user's gives for these draws, by which a checkpoint knows it."""
        return np.zeros(0)

    @abstractmethod
    def _bind(self, binding: Binding) -> ModelLoss: ...


def bind(loss: Loss, binding: Binding) -> ModelLoss:
    """The loss on a model, whose functions are checked against PyMC on the way."""
    with checking(), np.errstate(all="ignore"):
        bound = loss._bind(binding)
        if binding.scenario is not None:
            truth = Truth.of(binding, binding.scenario)
            bound = bound.under(truth)
            binding.notes.append(truth.note)
        bound.exercise(binding.examples[0])
    bound.doubts += tuple(binding.doubts)
    bound.remarks += tuple(binding.remarks)
    bound.notes = tuple(dict.fromkeys(binding.notes))
    return bound


def as_names(var_names: Any, argument: str = "var_names") -> tuple[str, ...] | None:
    if var_names is None:
        return None
    listed = [var_names] if isinstance(var_names, str) or hasattr(var_names, "owner") else var_names
    names = tuple(dict.fromkeys(getattr(item, "name", item) for item in listed))
    if not names or not all(isinstance(name, str) for name in names):
        raise ValueError(f"`{argument}` must name at least one variable, got {var_names!r}.")
    return names


def usable_rows(values: Array, may_drop: bool) -> Array:
    """Which quantities are finite. Default points may fall where the model is invalid."""
    rows = (~np.isfinite(values)).mean(1) <= MOST_INVALID
    if not rows.any() or not (may_drop or rows.all()):
        raise ValueError(
            f"What the loss predicts is NaN or infinite under the prior (element {rows.argmin()}). "
            "Check `at` and `var_names`, and that the model is valid there."
        )
    return rows
