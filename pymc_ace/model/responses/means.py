"""Formulas for the mean of a response, where PyMC has a right one or we have our own."""

from collections.abc import Callable

import pytensor.tensor as pt
from pymc.distributions.moments.means import mean as symbolic_mean
from pymc.exceptions import UndefinedMomentException

from pymc_ace.errors import UnsupportedModelError
from pymc_ace.graph.nodes import Variable, holds_noise, is_a, uses
from pymc_ace.graph.random_rules import standard_name
from pymc_ace.model.read.dag import DAG

# PyMC 5 has wrong formulas for these, which also spoil the mixtures that hold them.
_WRONG_MEANS = ("ExGaussianRV", "ExponentialRV", "RiceRV", "SkewStudentTRV", "WaldRV")


def _standardised(bound: Variable, mu: Variable, sigma: Variable) -> Variable:
    """Finite, so that an absent bound times a probability of 0 is 0."""
    return pt.clip((pt.clip(bound, -1e100, 1e100) - mu) / sigma, -1e100, 1e100)


def _pdf(z: Variable) -> Variable:
    """φ(z)"""
    return 0.3989422804014327 * pt.exp(-0.5 * z**2)


def _sf(z: Variable) -> Variable:
    """1 − Φ(z)"""
    return 0.5 * pt.erfc(z * 0.5**0.5)


def _truncated_normal(mu: Variable, sigma: Variable, lower: Variable, upper: Variable) -> Variable:
    """μ + σ (φ(a) − φ(b)) / (Φ(b) − Φ(a)), with the mass taken from the nearer tail."""
    a = _standardised(lower, mu, sigma)
    b = _standardised(upper, mu, sigma)
    mass = pt.switch(a > 0, _sf(a) - _sf(b), _sf(-b) - _sf(-a))
    return mu + sigma * (_pdf(a) - _pdf(b)) / mass


def _censored_normal(mu: Variable, sigma: Variable, lower: Variable, upper: Variable) -> Variable:
    """μ + σ (a Φ(a) + φ(a) − φ(b) + b (1 − Φ(b)))"""
    a = _standardised(lower, mu, sigma)
    b = _standardised(upper, mu, sigma)
    return mu + sigma * (a * _sf(-a) + _pdf(a) - _pdf(b) + b * _sf(b))


def _truncated_poisson(rate: Variable, lower: Variable, upper: Variable) -> Variable:
    """λ P(a − 1 ≤ Y ≤ b − 1) / P(a ≤ Y ≤ b), for Y ~ Poisson(λ)."""

    def mass(low: Variable, high: Variable) -> Variable:
        # P(Y ≥ k) is the regularised incomplete gamma function, which needs a finite k > 0.
        first = pt.clip(pt.ceil(low), 1e-300, 1e15)
        past_last = pt.clip(pt.floor(high) + 1, 1e-300, 1e15)
        from_upper_tail = pt.gammainc(first, rate) - pt.gammainc(past_last, rate)
        from_lower_tail = pt.gammaincc(past_last, rate) - pt.gammaincc(first, rate)
        return pt.switch(low > rate, from_upper_tail, from_lower_tail)

    return rate * mass(lower - 1.0, upper - 1.0) / mass(lower, upper)


# By how the distribution is bounded, and its name.
_OWN_MEANS: dict[tuple[str, str | None], Callable[..., Variable]] = {
    ("", "exponential"): lambda scale: scale,
    ("", "wald"): lambda mu, lam, shift: mu + shift,
    ("", "truncated_normal"): _truncated_normal,
    ("censored", "normal"): _censored_normal,
    ("truncated", "poisson"): _truncated_poisson,
}


def _own_mean(rv: Variable) -> Variable | None:
    op = rv.owner.op
    arguments = rv.owner.inputs[2:]
    if is_a(op, "TruncatedRV"):
        key = ("truncated", standard_name(op.base_rv_op))
    elif is_a(op, "CensoredRV"):
        base, *bounds = rv.owner.inputs
        key = ("censored", standard_name(base.owner.op))
        arguments = [*base.owner.inputs[2:], *bounds]
    else:
        key = ("", standard_name(op))
    if key not in _OWN_MEANS:
        return None
    return _OWN_MEANS[key](*(pt.cast(x, "float64") for x in arguments))


def mean_graph(dag: DAG, name: str) -> Variable | None:
    """The mean of a response given its parents, or None if it has to be simulated."""
    rv = dag.graphs[name]
    if standard_name(rv.owner.op) == "categorical":
        return rv.owner.inputs[2]  # an average of labels means nothing; their probabilities do
    own = _own_mean(rv)
    if own is not None:
        return pt.zeros_like(dag.placeholders[name], dtype="float64") + own
    if uses([rv], *_WRONG_MEANS):
        return None
    try:
        mean = symbolic_mean(rv)
    except UndefinedMomentException:
        raise UnsupportedModelError(
            f"The distribution of {name!r} has no mean to predict. Name what to estimate with "
            "`var_names=`."
        ) from None
    except NotImplementedError:
        return None
    return None if holds_noise([mean]) else mean
