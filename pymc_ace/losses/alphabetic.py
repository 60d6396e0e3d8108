"""The pseudo-Bayesian losses: prior means of a function of the Fisher information M(ψ; ξ).

    D(ξ) = E[ −log det M ]            A(ξ) = E[ trace M⁻¹ ]
    E(ξ) = E[ λ_max(M⁻¹) ]            V(ξ) = E[ 1/m Σᵢ ∇μ(xᵢ)ᵀ M⁻¹ ∇μ(xᵢ) ]

See "Asymptotic approximations" in Woods et al. For a function g(ψ), ∇gᵀ M⁻¹ ∇g replaces M⁻¹.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from pymc_ace.errors import quoted
from pymc_ace.losses.base import Loss, ModelLoss, as_names
from pymc_ace.losses.fisher.pseudo_bayesian import PseudoBayesianLoss
from pymc_ace.model.binding import Binding
from pymc_ace.model.fisher.fisher_model import FisherModel
from pymc_ace.model.prediction import is_prediction
from pymc_ace.scoring.means import Kind


class _Alphabetic(Loss):
    _name: ClassVar[str]
    _kind: ClassVar[Kind]
    var_names: Sequence[str] | None
    point: Mapping[str, Any] | None
    random_effects: Sequence[str] | None
    prior_information: bool

    def __post_init__(self) -> None:
        object.__setattr__(self, "var_names", as_names(self.var_names))
        # An empty list says that there are none. None leaves it open, and may draw a remark.
        effects: Sequence[str] | None = ()
        if self.random_effects not in ([], ()):
            effects = as_names(self.random_effects, "random_effects")
        object.__setattr__(self, "random_effects", effects)

    def _set_targets(self, model: FisherModel, binding: Binding) -> None:
        if self.var_names:
            model.target_variables(binding, self.var_names)

    def _bind(self, binding: Binding) -> ModelLoss:
        model = FisherModel(binding, self.point or {}, self.random_effects or ())
        self._set_targets(model, binding)
        loss = PseudoBayesianLoss(
            name=self._name,
            is_logarithmic=self._kind == "determinant",
            experiment=model.experiment,
            model=model,
            kind=self._kind,
        )
        loss.remarks += self._remarks(model, binding)
        if self.prior_information:
            loss.prior_precision = model.prior_precision()
        if binding.searching:
            try:
                loss.prepare_search(binding.examples)
            except ValueError as error:  # a remark may say why the parameters are not identified
                message = " ".join([str(error), *loss.remarks[:1]])
                raise type(error)(message) from None
        return loss

    def _remarks(self, model: FisherModel, binding: Binding) -> tuple[str, ...]:
        remarks = []
        wanted = self._about
        if self.random_effects is None and (likely := model.likely_random_effects(binding, wanted)):
            remarks.append(
                f"{quoted(likely)} looks like a random effect, but the {self._name} loss takes it "
                f"as fixed parameters. To integrate it out, give the loss random_effects={likely}; "
                "to keep it fixed, random_effects=[]."
            )
        if binding.model.posterior is not None and not self.prior_information:
            remarks.append(
                f"The {self._name} loss counts the information in the design's own runs only, not "
                "that in the posterior. To build on the old data, give it "
                "`prior_information=True`, or use ace.SIL or ace.SEL."
            )
        return tuple(remarks)


@dataclass(frozen=True, eq=False)
class DOptimal(_Alphabetic):
    """The prior mean of −log det M, where M is the Fisher information on the parameters.

    Parameters
    ----------
    var_names
        Free variables or Deterministics to estimate. M⁻¹ is then replaced by their asymptotic
        covariance, with the other parameters as nuisance.
    point
        Values to hold parameters at, for a locally optimal design.
    random_effects
        Free variables to integrate out of the likelihood, as per-run variables always are.
    prior_information
        Add the precision of the prior, or of `posterior=`, to the information.

    Examples
    --------
    >>> loss = DOptimal(point={"a": 0.0, "b": 1.0})
    """

    _name = "D"
    _kind = "determinant"
    var_names: Sequence[str] | None = None
    point: Mapping[str, Any] | None = None
    random_effects: Sequence[str] | None = None
    prior_information: bool = False


@dataclass(frozen=True, eq=False)
class AOptimal(_Alphabetic):
    """The prior mean of the trace of M⁻¹. The arguments are those of `DOptimal`.

    Examples
    --------
    >>> loss = AOptimal(var_names=["ld50"])
    """

    _name = "A"
    _kind = "trace"
    var_names: Sequence[str] | None = None
    point: Mapping[str, Any] | None = None
    random_effects: Sequence[str] | None = None
    prior_information: bool = False


@dataclass(frozen=True, eq=False)
class EOptimal(_Alphabetic):
    """The prior mean of the largest eigenvalue of M⁻¹. The arguments are those of `DOptimal`.

    Examples
    --------
    >>> loss = EOptimal(var_names=["beta"])
    """

    _name = "E"
    _kind = "largest"
    var_names: Sequence[str] | None = None
    point: Mapping[str, Any] | None = None
    random_effects: Sequence[str] | None = None
    prior_information: bool = False


@dataclass(frozen=True, eq=False)
class VOptimal(_Alphabetic):
    """The prior mean of the asymptotic variance of the predicted mean response, averaged over `at`.

    Parameters
    ----------
    at
        The design or the space to predict at. In `optimize` the default is the design's own space.
    var_names
        Deterministics to predict instead, such as the linear predictor.
    point
        Values to hold parameters at, for a locally optimal design.
    random_effects
        Free variables to integrate out of the likelihood, as per-run variables always are.
    prior_information
        Add the precision of the prior, or of `posterior=`, to the information.

    Examples
    --------
    >>> loss = VOptimal(at={"x": [0.0, 0.5, 1.0]}, var_names=["eta"])
    """

    _name = "V"
    _kind = "trace"
    at: Any = None
    var_names: Sequence[str] | None = None
    point: Mapping[str, Any] | None = None
    random_effects: Sequence[str] | None = None
    prior_information: bool = False

    def _set_targets(self, model: FisherModel, binding: Binding) -> None:
        if self.var_names and not is_prediction(binding, self.var_names, self.at):
            model.target_variables(binding, self.var_names)
        else:
            model.target_predictions(binding, self.var_names, self.at)
