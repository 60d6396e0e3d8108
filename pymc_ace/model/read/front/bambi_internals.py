"""All that is read from Bambi beyond its documented interface. Mend a later Bambi here.

Bambi gives no public access to its PyMC graph or to its terms. They are read into plain records,
whose `formula` fields are terms of the formulae package, which `formula.py` walks.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_ace.arrays import Array
from pymc_ace.errors import UnsupportedModelError
from pymc_ace.graph.nodes import Variable, is_a

RUNS = "__obs__"
GROUPS_SUFFIX = "__factor_dim"  # of a dimension of groups
OFFSET_SUFFIX = "_offset"  # of the standard normals behind non-centred effects
FIT_ATTRIBUTE = "modeling_interface"  # marks the draws that Bambi has tidied
_RESPONSE_KINDS = ("censored", "truncated", "constrained", "weighted")

IN_PYMC = "Write the model in PyMC, with the settings as pm.Data"


def package() -> str:
    return f"Bambi {version('bambi')}"


def uncovered(what: str, cure: str = IN_PYMC) -> UnsupportedModelError:
    return UnsupportedModelError(f"Bambi's {what} is not covered. {cure}.")


@contextmanager
def refusing(task: str) -> Iterator[None]:
    """Whatever has moved in a later Bambi, the user gets a refusal that names its version."""
    try:
        yield
    except UnsupportedModelError:
        raise
    except Exception as error:
        raise UnsupportedModelError(
            f"{task} failed under {package()} and formulae {version('formulae')} "
            f"({type(error).__name__}: {error}). This model, or this version of Bambi, is not "
            f"covered. {IN_PYMC}."
        ) from error


@dataclass(frozen=True)
class Term:
    """A term under its name in the posterior. `old` is its (runs, columns) of the design matrix."""

    name: str
    formula: Any
    old: Array


@dataclass(frozen=True)
class GroupTerm:
    """`(slope | factor)`, where an intercept has no `slope`."""

    name: str
    slope: Term | None
    factor: Any


@dataclass(frozen=True)
class Smooth:
    """An `hsgp` term. It has a `pm.gp.HSGP` and a centre for each level of `by`, or one for all."""

    name: str
    formula: Any
    weights: str
    processes: list[Any]
    centres: Array  # (processes, inputs)
    scale: float
    levels: list[Any] | None


@dataclass(frozen=True)
class Predictor:
    """The linear predictor of the parameter `name`, which is `output` in Bambi's graph."""

    name: str
    output: Variable
    intercept: str | None
    common: list[Term]
    offsets: list[Term]
    groups: list[GroupTerm]
    smooths: list[Smooth]


@dataclass(frozen=True)
class Response:
    """`kind` is "censored", say, or None. `trials` are those of the old runs, if it counts any."""

    name: str
    formula: Any
    kind: str | None
    n_runs: int
    levels: list[Any] | None
    trials: Array | None
    is_ordinal: bool
    is_multivariate: bool
    has_predictor_per_level: bool


@dataclass(frozen=True)
class Parts:
    """`constants` name the likelihood's parameters that have a prior in place of a formula."""

    graph: pm.Model
    predictors: list[Predictor]
    constants: list[str]
    response: Response

    @property
    def group_terms(self) -> list[GroupTerm]:
        return [term for predictor in self.predictors for term in predictor.groups]


def _name(part: Any) -> str:
    return part.alias or part.name


def _term(name: str, formula: Any) -> Term:
    old = np.asarray(formula.data, dtype=float)
    return Term(name, formula, old=old.reshape(len(old), -1))


def _group_term(term: Any) -> GroupTerm:
    expression = term.term.expr
    slope = None if is_a(expression, "Intercept") else _term(_name(term), expression)
    return GroupTerm(name=_name(term), slope=slope, factor=term.term.factor)


def _smooth(term: Any) -> Smooth:
    levels = None if term.by_levels is None else list(term.by_levels)
    return Smooth(
        name=_name(term),
        formula=term.term,
        weights=f"{_name(term)}_weights",
        processes=[term.hsgp] if levels is None else [term.hsgp[level] for level in levels],
        centres=np.atleast_2d(term.mean).astype(float),
        scale=term.maximum_distance if term.scale_predictors else 1.0,
        levels=levels,
    )


def _predictor(built: Any) -> Predictor:
    component = built.component
    intercept = component.intercept_term
    return Predictor(
        name=_name(component),
        output=built.output,
        intercept=_name(intercept) if intercept else None,
        common=[_term(_name(term), term.term) for term in component.common_terms.values()],
        offsets=[_term(_name(term), term.term) for term in component.offset_terms.values()],
        groups=[_group_term(term) for term in component.group_specific_terms.values()],
        smooths=[_smooth(term) for term in component.hsgp_terms.values()],
    )


def _trials(spec: Any, response: Array) -> Array | None:
    """From the columns that the left side of the formula gives."""
    if is_a(spec.family, "BinomialBaseFamily"):
        return np.asarray(response[:, 1], dtype=int)
    if is_a(spec.family, "Multinomial", "DirichletMultinomial"):
        return np.asarray(response.sum(1), dtype=int)
    return None


def _response(spec: Any) -> Response:
    term = getattr(spec, "response_term", None) or spec.response_component.term
    return Response(
        name=term.name,
        formula=term.term,
        kind=next((kind for kind in _RESPONSE_KINDS if getattr(term, f"is_{kind}")), None),
        n_runs=term.shape[0],
        levels=list(term.levels or ()) if term.categorical else None,
        trials=_trials(spec, term.data),
        is_ordinal=is_a(spec.family, "Cumulative", "StoppingRatio"),
        is_multivariate=is_a(spec.family, "MultivariateFamily"),
        has_predictor_per_level=bool(term.coords),
    )


def _backend(spec: Any) -> Any:
    """Bambi's own graph, without building it into the user's model."""
    from bambi.backend import PyMCModel

    if spec.built:
        return spec.backend
    backend = PyMCModel()
    with pm.Model(model=None):  # so that a model in context does not take the variables in
        backend.build(spec)
    return backend


def read_parts(spec: Any) -> Parts:
    backend = _backend(spec)
    constants = [built.output for built in backend.constant_components.values()]
    return Parts(
        graph=backend.model,
        predictors=[_predictor(built) for built in backend.distributional_components.values()],
        constants=[output.name for output in constants if hasattr(output, "owner")],
        response=_response(spec),
    )


def spline_basis(transform: Any) -> tuple[Array, int, bool]:
    """The knots and degree that `bs` took from the old data, and whether it spans the intercept."""
    return transform._knots, transform._degree, transform._intercept


def log_likelihood(spec: Any, parameters: xr.Dataset, rows: pd.DataFrame, y: Array) -> Array:
    """Bambi's, for (chain, draw, run), at responses that may differ from draw to draw.

    `Model.compute_log_likelihood` takes one response for all draws, and reads the labels of new
    ones against the wrong levels. This is the method that it calls.
    """
    from bambi import Family
    from bambi.utils import response_evaluate_new_data

    counts = {}
    if _response(spec).trials is not None:
        trials: Any = _trials(spec, response_evaluate_new_data(spec, rows))
        counts = {"n": trials[None, None], "dont_reshape": ["n"]}
    return Family.log_likelihood(spec.family, spec, parameters, None, y=y, **counts).to_numpy()
