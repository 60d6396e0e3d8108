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


def _standard(bound: Variable, mu: Variable, sigma: Variable) -> Variable:
    return pt.clip((pt.clip(bound, -1e100, 1e100) - mu) / sigma, -1e100, 1e100)


def _density(z: Variable) -> Variable:
    return 0.3989422804014327 * pt.exp(-0.5 * z**2)


def _above(z: Variable) -> Variable:
    return 0.5 * pt.erfc(z * 0.5**0.5)


def _truncated_normal(mu: Variable, sigma: Variable, lower: Variable, upper: Variable) -> Variable:
    a, b = _standard(lower, mu, sigma), _standard(upper, mu, sigma)
    mass = pt.switch(a > 0, _above(a) - _above(b), _above(-b) - _above(-a))
    return mu + sigma * (_density(a) - _density(b)) / mass


def _censored_normal(mu: Variable, sigma: Variable, lower: Variable, upper: Variable) -> Variable:
    a, b = _standard(lower, mu, sigma), _standard(upper, mu, sigma)
    return mu + sigma * (a * _above(-a) + _density(a) - _density(b) + b * _above(b))


def _truncated_poisson(rate: Variable, lower: Variable, upper: Variable) -> Variable:
    def mass(low: Variable, high: Variable) -> Variable:
        edges = [pt.clip(k, 1e-300, 1e15) for k in (pt.ceil(low), pt.floor(high) + 1)]
        above, below = ([f(k, rate) for k in edges] for f in (pt.gammainc, pt.gammaincc))
        return pt.switch(low > rate, above[0] - above[1], below[1] - below[0])

    return rate * mass(lower - 1.0, upper - 1.0) / mass(lower * 1.0, upper * 1.0)


_OWN_MEANS: dict[tuple[str, str | None], Callable[..., Variable]] = {
    ("", "exponential"): lambda scale: scale,
    ("", "wald"): lambda mu, lam, shift: mu + shift,
    ("", "truncated_normal"): _truncated_normal,
    ("censored", "normal"): _censored_normal,
    ("truncated", "poisson"): _truncated_poisson,
}


def _own_mean(rv: Variable) -> Variable | None:
    op, arguments, limit = rv.owner.op, rv.owner.inputs[2:], ""
    if is_a(op, "TruncatedRV"):
        op, limit = op.base_rv_op, "truncated"
    elif is_a(op, "CensoredRV"):
        base, *bounds = rv.owner.inputs
        op, arguments, limit = base.owner.op, [*base.owner.inputs[2:], *bounds], "censored"
    formula = _OWN_MEANS.get((limit, standard_name(op)))
    return formula(*(pt.cast(x, "float64") for x in arguments)) if formula else None


def mean_graph(dag: DAG, name: str) -> Variable | None:
    """The mean of a response given its parents, or None if it has to be simulated."""
    rv = dag.graphs[name]
    if standard_name(rv.owner.op) == "categorical":
        return rv.owner.inputs[2]  # an average of labels means nothing; their probabilities do
    if (own := _own_mean(rv)) is not None:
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
