"""An expected loss, with what is known about its accuracy."""

from dataclasses import dataclass

_ROUNDING = 1e-9  # of a value: the batches of an exact loss differ by less


@dataclass(frozen=True)
class Estimate:
    """An expected loss. Lower is better.

    Attributes
    ----------
    value
        The estimate.
    mcse
        Its Monte Carlo standard error, from independent repetitions of the whole calculation.
    name, unit
        The loss, such as ``"SIL"``, and its unit where it has a fixed one.
    estimator
        ``"summed"``, ``"nested"``, ``"latent gaussian"``, ``"grouped"``, ``"importance"``,
        ``"learnt"``, ``"refit"``, ``"quadrature"`` or ``"monte carlo"``.
    draws
        The number of simulated experiments, or of points in the prior integral.
    ess
        The typical effective sample size of the importance weights, where there are any.
    reliable
        False if the estimate may be off by much more than `mcse`. `warnings` says why.
    warnings
        Every caveat that was raised for this estimate.
    notes
        What was filled in for you: the settings that the loss averages over, and how a dated
        series goes on.

    Examples
    --------
    >>> print(Estimate(-3.9712, 0.0008, "SIL", "nats"))
    SIL -3.9712 ± 0.0008 nats
    """

    value: float
    mcse: float
    name: str = "loss"
    unit: str = ""
    estimator: str = "monte carlo"
    draws: int = 0
    ess: float | None = None
    reliable: bool = True
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    def __float__(self) -> float:
        return self.value

    def __str__(self) -> str:
        error = float(f"{self.mcse:.2g}")  # two digits, but printed as 120 and not as 1.2e+02
        if error < _ROUNDING * abs(self.value):
            error = 0
        text = f"{self.name} {self.value:.5g} ± {error:g} {self.unit}".rstrip()
        return text if self.reliable else f"{text} (unreliable)"
