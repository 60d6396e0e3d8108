"""A Bambi model as a PyMC model whose inputs are the data frame's columns.

    η = α + X β + offsets + smooths + Σ Z u[group]

The priors and the response come from the graph that Bambi builds, in which X and Z are constants.
Only the linear predictors η are made anew. The free variables are those that `fit` returns: the
intercept α of the predictors as they stand, and each group's own effect u.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_ace.categories import Categories
from pymc_ace.errors import quoted
from pymc_ace.graph.draws import shared_by_all
from pymc_ace.graph.nodes import Variable
from pymc_ace.graph.program import Program
from pymc_ace.model.read.dag import DAG
from pymc_ace.model.read.front.bambi_check import BambiCheck
from pymc_ace.model.read.front.bambi_draws import read_draws
from pymc_ace.model.read.front.bambi_inputs import FrameInputs, read_inputs
from pymc_ace.model.read.front.bambi_internals import (
    IN_PYMC,
    RUNS,
    GroupTerm,
    Parts,
    Predictor,
    Term,
    read_parts,
    refusing,
    uncovered,
)
from pymc_ace.model.read.front.bambi_priors import ModelCopy
from pymc_ace.model.read.front.formula import Columns

_UNCOVERED_RESPONSES = {
    "censored": f"It does not say when a new run would be censored. {IN_PYMC} and pm.Censored",
    "truncated": f"For fixed bounds, write `constrained` in its place. Otherwise: {IN_PYMC}",
    "weighted": f"Weights give no distribution for a new response. {IN_PYMC}",
}


def read_bambi(spec: Any, posterior: Any, mentions: Iterable[Mapping[str, Any]]) -> tuple[DAG, Any]:
    """The DAG of the `bambi.Model` `spec`, and its posterior in the same terms."""
    mentions = list(mentions)
    with refusing("Reading the model"):
        parts = read_parts(spec)
        _refuse_uncovered(parts, family=spec.family.name)
        inputs = read_inputs(spec.data, parts, mentions)
        translation = _Translation(parts, inputs, is_centred=spec.center_predictors)
        copy = translation.build()
        dag = DAG(copy.new, inputs.categories, copy.aliases, is_frame=True)
        if labels := _outcome_labels(parts, inputs.frame):
            dag.outcomes[dag.responses[0]] = labels
    dag.check_new_runs = BambiCheck(
        spec=spec,
        parts=parts,
        old=inputs.frame[inputs.names],
        categories=inputs.categories,
        new_labels=inputs.new_labels,
        aliases=copy.aliases,
        coords=copy.new.coords,
    )
    for name, new in inputs.new_labels.items():
        categories = inputs.categories[name]
        fitted = replace(categories, labels=categories.labels[: -len(new)])
        dag.remarks.append(
            f"{name!r} holds {fitted.unknown(new[0])}. So {quoted(new)} was taken for a new group, "
            "whose effect is drawn afresh."
        )
    grouping = {name for term in parts.group_terms for name in term.factor.var_names}
    dag.factors = [name for name in inputs.names if name in grouping]
    dag.uncentred = set(translation.centres)
    dag.read_fit = partial(read_draws, dag=dag, centres=translation.centres)
    return dag, None if posterior is None else dag.read_fit(posterior)


def _refuse_uncovered(parts: Parts, family: str) -> None:
    response = parts.response
    if response.kind in _UNCOVERED_RESPONSES:
        cure = _UNCOVERED_RESPONSES[response.kind]
        raise uncovered(f"{response.kind} response, {response.name!r},", cure)
    if response.is_multivariate and response.trials is None:
        raise uncovered(f"multivariate family {family!r}")
    for predictor in parts.predictors:
        if not hasattr(predictor.output, "owner"):
            raise uncovered(f"formula for {predictor.name!r}, which has no coefficient,")


def _outcome_labels(parts: Parts, frame: pd.DataFrame) -> Categories | None:
    """Of a categorical response. None for any other, or if several labels count as one outcome."""
    levels = parts.response.levels
    if levels is None:
        return None
    [column] = (name for name in parts.response.formula.var_names if name in frame)
    [response] = parts.graph.observed_RVs
    codes = parts.graph.rvs_to_values[response].data.tolist()
    code_of = dict(zip(frame[column].tolist(), codes, strict=True))
    if len(levels) > 2:  # some may not have been observed
        code_of |= {level: code for code, level in enumerate(levels) if code not in codes}
    if len(set(code_of.values())) < len(code_of):
        return None
    return Categories(tuple(code_of), tuple(code_of.values()))


class _Translation:
    """Builds the new model. A categorical response has a predictor for each level but one."""

    def __init__(self, parts: Parts, inputs: FrameInputs, is_centred: bool) -> None:
        self._parts = parts
        self._is_centred = is_centred
        self._per_level = parts.response.has_predictor_per_level
        self._data = {name: pytensor.shared(inputs.old_values(name), name) for name in inputs.names}
        self._columns = Columns(inputs.frame, self._data, inputs.categories)
        self._copy = ModelCopy(parts.graph, inputs.names)
        self._matrices: list[tuple[Term, Variable]] = []
        self.centres: dict[str, Variable] = {}  # x̄ᵀβ, for each intercept that Bambi centres

    def build(self) -> ModelCopy:
        copy = self._copy
        self._add_coords()
        for variable in self._data.values():
            copy.new.add_named_variable(variable, (RUNS,))
        for predictor in self._parts.predictors:
            copy.swaps[predictor.output] = self._linear_predictor(predictor)
        for name in self._parts.constants:
            copy.variable(name)
        self._add_response()
        self._check_matrices()
        return copy

    def _add_coords(self) -> None:
        """Bambi's, with any new groups."""
        copy = self._copy
        coords = dict(copy.old.coords)
        for term in self._parts.group_terms:
            dim = copy.old.named_vars_to_dims[term.name][0]
            _, coords[dim] = self._columns.groups(term.factor)
        for dim, labels in coords.items():
            copy.new.add_coord(dim, labels)
            copy.swaps[copy.old.dim_lengths[dim]] = copy.new.dim_lengths[dim]

    def _matrix(self, term: Term) -> Variable:
        """(runs, columns). It is kept for `_check_matrices`."""
        matrix = self._columns.matrix(term.formula)
        self._matrices.append((term, matrix))
        return matrix

    def _linear_predictor(self, predictor: Predictor) -> Variable:
        """η (runs), or (runs, levels)."""
        copy = self._copy
        summands = []
        at_means = []
        for term in predictor.common:
            beta = copy.variable(term.name)
            n_level_axes = 1 if self._per_level else 0
            if beta.type.ndim <= n_level_axes:  # a term of one column
                beta = beta[None]
            summands.append(pt.dot(self._matrix(term), beta))
            at_means.append(pt.dot(term.old.mean(0), beta))
        if predictor.intercept:
            summands.append(self._intercept(predictor.intercept, at_means))
        for term in predictor.offsets:
            offset = self._matrix(term)
            summands.append(offset if self._per_level else offset[:, 0])
        for smooth in predictor.smooths:
            curve = self._columns.smooth(smooth, copy.variable(smooth.weights))
            copy.deterministic(smooth.name, curve)
            summands.append(curve)
        summands += [self._random_effects(term) for term in predictor.groups]
        eta = reduce(add, summands)
        return pt.atleast_2d(eta) if self._per_level else pt.atleast_1d(eta)

    def _intercept(self, name: str, at_means: list[Variable]) -> Variable:
        """α. `at_means` are the common terms at the means of their old columns."""
        if not (at_means and self._is_centred):
            return self._copy.variable(name)
        centre = reduce(add, at_means)
        self.centres[self._copy.new_name(name)] = centre
        return self._copy.uncentred_intercept(name, centre)

    def _random_effects(self, term: GroupTerm) -> Variable:
        """Z u[group]"""
        effects = self._copy.variable(term.name)
        group, _ = self._columns.groups(term.factor)
        effects = effects[group]
        if not term.slope:
            return effects
        matrix = self._matrix(term.slope)
        if self._per_level:
            matrix = matrix[..., None]
        if effects.type.ndim < matrix.type.ndim:  # a slope of one column
            effects = effects[:, None]
        return (effects * matrix).sum(1)

    def _swap_trials(self, rv: Variable) -> None:
        """Bambi's graph holds the old trials as a constant, which is found by its value."""
        response = self._parts.response
        swaps = self._copy.swaps
        trials = self._columns.trials(response.formula, response.is_multivariate)
        old_trials: Any = response.trials
        for variable in ancestors([rv], blockers=list(swaps)):
            if variable not in swaps and np.array_equal(getattr(variable, "data", ()), old_trials):
                swaps[variable] = trials

    def _add_response(self) -> None:
        copy = self._copy
        [old] = copy.old.observed_RVs
        if self._parts.response.trials is not None:
            self._swap_trials(old)

        # In `predict`, an ordinal `p` is the chance of each level. In the graph it is not yet.
        ordinal_p = self._parts.predictors[0].name if self._parts.response.is_ordinal else None
        for variable in copy.old.deterministics:
            if variable not in copy.swaps and variable.name != ordinal_p:
                copy.deterministic(variable.name, copy.graph(variable))
        rv = copy.graph(old)
        if ordinal_p:
            chances = rv.owner.op.dist_params(rv.owner)[0]
            pm.Deterministic(
                copy.new_name(ordinal_p),
                chances,
                model=copy.new,
                dims=copy.old.named_vars_to_dims.get(ordinal_p),
            )

        copy.new.register_rv(
            rv,
            copy.new_name(old.name),
            observed=copy.old.rvs_to_values[old].data,
            dims=copy.old.named_vars_to_dims[old.name],
        )
        for potential in copy.old.potentials:
            pm.Potential(potential.name, copy.graph(potential), model=copy.new)

    def _check_matrices(self) -> None:
        """On the old rows. This can name the term at fault, which the check of new runs cannot."""
        keys = {variable: name for name, variable in self._data.items()}
        values: Any = {name: shared_by_all(data.get_value()) for name, data in self._data.items()}
        for term, matrix in self._matrices:
            [ours] = Program(keys, [matrix])(values)  # (runs, columns, 1)
            tolerance = 1e-6 * np.abs(term.old).max()
            has_columns = ours.shape[1] == term.old.shape[1]
            if not (has_columns and np.allclose(ours[..., 0], term.old, rtol=0, atol=tolerance)):
                raise uncovered(
                    f"term {term.name!r}, which could not be reproduced on the old rows,"
                )
