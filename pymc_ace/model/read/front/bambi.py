"""A Bambi model as a PyMC model whose inputs are the data frame's columns.

The priors and the response come from the graph that Bambi builds, and only the linear predictors
are made anew. The free variables are those that `fit` returns: the intercept of the predictors as
they stand, and each group's own effect.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import reduce
from operator import add
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors, toposort

from pymc_ace.categories import Categories, as_cells, as_number, as_scalar, is_label
from pymc_ace.errors import UnsupportedModelError, quoted
from pymc_ace.graph.draws import shared_by_all
from pymc_ace.graph.nodes import Variable, is_a, size_input
from pymc_ace.graph.program import Program
from pymc_ace.model.read.dag import DAG
from pymc_ace.model.read.front import formula
from pymc_ace.model.read.front.bambi_check import BambiCheck
from pymc_ace.model.read.front.bambi_draws import read_draws
from pymc_ace.model.read.front.bambi_internals import (
    OFFSET_SUFFIX,
    RUNS,
    Predictor,
    Term,
    read_parts,
    refusing,
)
from pymc_ace.model.read.front.formula import Columns

_IN_PYMC = "Write the model in PyMC, with the settings as pm.Data"
_UNCOVERED_RESPONSES = {
    "censored": f"It does not say when a new run would be censored. {_IN_PYMC} and pm.Censored",
    "truncated": f"For fixed bounds, write `constrained` in its place. Otherwise: {_IN_PYMC}",
    "weighted": f"Weights give no distribution for a new response. {_IN_PYMC}",
}


def _uncovered(what: str, cure: str = _IN_PYMC) -> UnsupportedModelError:
    return UnsupportedModelError(f"Bambi's {what} is not covered. {cure}.")


def _new_labels(known: Categories, cells: Iterable[Any]) -> list[Any]:
    """The cells that are none of the known labels, in the same type as those."""
    given = {cell for cell in cells if not pd.isna(cell) and str(cell).strip()}
    fresh = {cell for cell in given if np.isnan(known.number(cell))}
    example = known.labels[0]
    if isinstance(example, str):
        return sorted({str(cell).strip() for cell in fresh})
    if isinstance(example, pd.Timestamp | pd.Timedelta):  # a file holds them as text
        return sorted({type(example)(cell) for cell in fresh if is_label(cell)})
    if is_label(example):
        return sorted(cell for cell in fresh if type(cell) is type(example))
    numbers = (number for number in map(as_number, fresh) if np.isfinite(number))
    return sorted({int(number) if number % 1 == 0 else number for number in numbers})


def _shifted(rv: Variable, shift: Variable) -> Variable:
    if is_a(rv.owner.op, "NormalRV", "StudentTRV", "LaplaceRV", "LogisticRV", "CauchyRV"):
        inputs = list(rv.owner.inputs)
        inputs[3 if is_a(rv.owner.op, "StudentTRV") else 2] += shift
        return rv.owner.op.make_node(*inputs).default_output()
    if is_a(rv.owner.op, "FlatRV", "HalfFlatRV"):  # only a posterior will ever be drawn from
        return pm.Flat.dist(size=rv.shape)
    return pm.CustomDist.dist(
        shift,
        dist=lambda shift, size: rv.owner.op(*rv.owner.op.dist_params(rv.owner), size=size) + shift,
    )


class _Translation:
    def __init__(self, spec: Any, mentions: list[Mapping[str, Any]]) -> None:
        self.spec = spec
        self.parts = read_parts(spec)
        self.old = self.parts.graph
        self.response = self.parts.response
        self._refuse_uncovered()
        self.columns = self._input_columns()
        self.frame = self._fitted_rows()
        self.new_labels: dict[str, list[Any]] = {}
        self.categories = self._categories(mentions)
        self.model = pm.Model(model=None)
        self.swaps: dict[Variable, Variable] = {}
        self.aliases = {n: f"{n} (parameter)" for n in self.old.named_vars if n in self.columns}
        self.centres: dict[str, Variable] = {}
        self.matrices: list[tuple[Term, Variable]] = []

    def _refuse_uncovered(self) -> None:
        response = self.response
        if response.kind in _UNCOVERED_RESPONSES:
            cure = _UNCOVERED_RESPONSES[response.kind]
            raise _uncovered(f"{response.kind} response, {response.name!r},", cure)
        if response.is_multivariate and response.trials is None:
            raise _uncovered(f"multivariate family {self.spec.family.name!r}")
        for predictor in self.parts.predictors:
            if not hasattr(predictor.output, "owner"):
                raise _uncovered(f"formula for {predictor.name!r}, which has no coefficient,")

    def _terms(self) -> Iterator[tuple[Any, bool]]:
        """The formula's own terms, and whether each says which group a run is in."""
        for predictor in self.parts.predictors:
            slopes = [term.slope for term in predictor.groups if term.slope]
            terms: list[Any] = [*predictor.common, *predictor.offsets, *predictor.smooths, *slopes]
            yield from ((term.formula, False) for term in terms)
            yield from ((term.factor, True) for term in predictor.groups)

    def _trial_columns(self) -> set[str]:
        if self.response.trials is None:
            return set()
        parts = formula.trial_arguments(self.response.formula, self.response.is_multivariate)
        return set().union(*map(formula.names_in, parts))

    def _input_columns(self) -> list[str]:
        used = {name for term, _ in self._terms() for name in term.var_names}
        return [name for name in self.spec.data.columns if name in used | self._trial_columns()]

    def _fitted_rows(self) -> pd.DataFrame:
        measured = [name for name in self.response.formula.var_names if name in self.spec.data]
        frame = self.spec.data.dropna(subset=[*self.columns, *measured])
        if len(frame) != self.response.n_runs:
            raise _uncovered("`dropna=True`, where its formulas keep different rows,")
        return frame

    def _levels(self) -> dict[str, list[Any]]:
        """The old labels of the columns that are not plain numbers."""
        levels: dict[str, list[Any]] = {}
        for term, _ in self._terms():
            levels = formula.categorical_levels(term) | levels
        for smooth in (term for predictor in self.parts.predictors for term in predictor.smooths):
            if smooth.levels is not None:
                levels.setdefault(formula.by_column(smooth), smooth.levels)
        for name in self.columns:
            if name not in levels and not pd.api.types.is_numeric_dtype(self.frame[name]):
                levels[name] = sorted(set(self.frame[name]))
        for name in levels.keys() - set(self.columns):
            raise _uncovered(f"variable {name!r}", "Make it a column of the data frame")
        return {name: list(map(as_scalar, levels[name])) for name in self.columns if name in levels}

    def _categories(self, mentions: list[Mapping[str, Any]]) -> dict[str, Categories]:
        """A column that only says which group a run is in may take new labels."""
        closed = {name for term, groups in self._terms() if not groups for name in term.var_names}
        found = {}
        for name, labels in self._levels().items():
            is_ordered = bool(getattr(self.frame[name].dtype, "ordered", False))
            found[name] = Categories.of_column(labels, is_ordered)
            cells = (cell for m in mentions if name in m for cell in as_cells(m[name]).flat)
            if name not in closed and (new := _new_labels(found[name], cells)):
                self.new_labels[name] = new
                found[name] = Categories.of_column(labels + new, is_ordered)
            dtype = self.frame[name].dtype
            if dtype == "category" and not is_ordered and not isinstance(labels[0], str):
                declared = dict.fromkeys([*dtype.categories.tolist(), *found[name].labels])
                found[name] = replace(found[name], declared=tuple(declared))
        return found

    def _copied(self, graph: Variable) -> Variable:
        """Unlike PyTensor's `clone_replace`, this leaves the new variables themselves uncopied."""
        copies = dict(self.swaps)
        for node in toposort([graph], blockers=list(copies)):
            inputs = [copies.get(x, x) for x in node.inputs]
            copies |= zip(node.outputs, node.op.make_node(*inputs).outputs, strict=True)
        return copies.get(graph, graph)

    def _declare(self, name: str, rv: Variable, like: Variable | None = None) -> Variable:
        """With the transform of `like`, or else the default one."""
        options = {}
        if like is not None:
            options = {"default_transform": None, "transform": self.old.rvs_to_transforms[like]}
        dims = self.old.named_vars_to_dims.get(name)
        new = self.model.register_rv(rv, self.aliases.get(name, name), dims=dims, **options)
        self.swaps[self.old[name]] = new
        return new

    def _derive(self, name: str, graph: Variable) -> Variable:
        dims = self.old.named_vars_to_dims.get(name)
        return pm.Deterministic(self.aliases.get(name, name), graph, self.model, dims)

    def _variable(self, name: str) -> Variable:
        """A coefficient or a parameter, after all that its prior depends on."""
        old = self.old[name]
        if old in self.swaps:
            return self.swaps[old]
        is_free = old in self.old.free_RVs
        offset = None if is_free else self.old.named_vars.get(name + OFFSET_SUFFIX)
        above = set(ancestors([old]))
        for parent in self.old.free_RVs:
            if parent not in (old, offset) and parent in above:
                self._variable(parent.name)
        if is_free:
            return self._declare(name, self._copied(old), old)
        if offset is None:  # a horseshoe, say, whose parts a fit keeps
            self.swaps[old] = self._derive(name, self._copied(old))
            return self.swaps[old]
        [spread] = (rv for rv in self.old.free_RVs if rv is not offset and rv in self._nearest(old))
        size = self._copied(size_input(offset.owner))
        return self._declare(name, pm.Normal.dist(0, self.swaps[spread], size=size))

    def _nearest(self, graph: Variable) -> set[Variable]:
        return set(ancestors([graph], blockers=self.old.free_RVs))

    def _matrix(self, term: Term, columns: Columns) -> Variable:
        matrix = columns.matrix(term.formula)
        self.matrices.append((term, matrix))
        return matrix

    def _intercept(self, name: str, centre: list[Variable]) -> Variable:
        """Bambi's prior is for the intercept at the centre of the old predictors."""
        if not (centre and self.spec.center_predictors):
            return self._variable(name)
        if self.old[name] not in self.old.free_RVs:
            cure = "Give it a plain distribution, or pass `center_predictors=False`"
            raise _uncovered(f"prior for {name!r}, which is made of other variables,", cure)
        shift = self.centres[self.aliases.get(name, name)] = reduce(add, centre)
        return self._declare(name, _shifted(self._copied(self.old[name]), -shift))

    def _predictor(self, predictor: Predictor, columns: Columns) -> Variable:
        per_level = self.response.has_predictor_per_level
        summands = []
        centre = []
        for term in predictor.common:
            value = self._variable(term.name)
            value = value if value.type.ndim > per_level else value[None]
            summands.append(pt.dot(self._matrix(term, columns), value))
            centre.append(pt.dot(term.old.mean(0), value))
        if predictor.intercept:
            summands.append(self._intercept(predictor.intercept, centre))
        for term in predictor.offsets:
            offset = self._matrix(term, columns)
            summands.append(offset if per_level else offset[:, 0])
        for smooth in predictor.smooths:
            curve = columns.smooth(smooth, self._variable(smooth.weights))
            self.swaps[self.old[smooth.name]] = self._derive(smooth.name, curve)
            summands.append(curve)
        for group in predictor.groups:
            effects = self._variable(group.name)[columns.groups(group.factor)[0]]
            if group.slope:
                matrix = self._matrix(group.slope, columns)
                effects = effects if effects.type.ndim > 1 + per_level else effects[:, None]
                effects = (effects * (matrix[..., None] if per_level else matrix)).sum(1)
            summands.append(effects)
        total = reduce(add, summands)
        return pt.atleast_2d(total) if per_level else pt.atleast_1d(total)

    def _add_coords(self, columns: Columns) -> None:
        coords = dict(self.old.coords)
        for group in (term for predictor in self.parts.predictors for term in predictor.groups):
            dim = self.old.named_vars_to_dims[group.name][0]
            coords[dim] = columns.groups(group.factor)[1]
        for dim, labels in coords.items():
            self.model.add_coord(dim, labels)
            self.swaps[self.old.dim_lengths[dim]] = self.model.dim_lengths[dim]

    def _swap_trials(self, response: Variable, columns: Columns) -> None:
        """Bambi's graph holds the old trials as a constant."""
        trials = columns.trials(self.response.formula, self.response.is_multivariate)
        old: Any = self.response.trials
        for v in ancestors([response], blockers=list(self.swaps)):
            if v not in self.swaps and np.array_equal(getattr(v, "data", ()), old):
                self.swaps[v] = trials

    def _add_response(self, columns: Columns) -> None:
        [old] = self.old.observed_RVs
        if self.response.trials is not None:
            self._swap_trials(old, columns)
        # In `predict`, an ordinal `p` is the chance of each level. In the graph it is not yet.
        chances = [p.name for p in self.parts.predictors[:1] if self.response.is_ordinal]
        for variable in self.old.deterministics:
            if variable not in self.swaps and variable.name not in chances:
                self.swaps[variable] = self._derive(variable.name, self._copied(variable))
        response = self._copied(old)
        for name in chances:
            self._derive(name, response.owner.op.dist_params(response.owner)[0])
        observed = self.old.rvs_to_values[old]
        dims = self.old.named_vars_to_dims[old.name]
        name = self.aliases.get(old.name, old.name)
        self.model.register_rv(response, name, observed=observed.data, dims=dims)
        for potential in self.old.potentials:
            pm.Potential(potential.name, self._copied(potential), self.model)

    def _input(self, name: str) -> Variable:
        values = np.array(self.frame[name].tolist())
        if name in self.categories:
            values = self.categories[name].encoded(self.frame[name], name)
            values = values if (values % 1).any() else values.astype(int)
        return pytensor.shared(values, name)

    def dag(self) -> DAG:
        inputs = {name: self._input(name) for name in self.columns}
        columns = Columns(self.frame, inputs, self.categories)
        self._add_coords(columns)
        for variable in inputs.values():
            self.model.add_named_variable(variable, (RUNS,))
        for predictor in self.parts.predictors:
            self.swaps[predictor.output] = self._predictor(predictor, columns)
        for name in self.parts.constants:
            self._variable(name)
        self._add_response(columns)
        self._check_terms(inputs)
        dag = DAG(self.model, self.categories, self.aliases, is_frame=True)
        if self.response.levels is not None and (labels := self._outcomes()):
            dag.outcomes[dag.responses[0]] = labels
        dag.check_new_runs = BambiCheck(
            spec=self.spec,
            parts=self.parts,
            old=self.frame[self.columns],
            categories=self.categories,
            new_labels=self.new_labels,
            aliases=self.aliases,
            coords=self.model.coords,
        )
        return dag

    def _outcomes(self) -> Categories | None:
        """None if several labels count as one outcome."""
        [column] = (name for name in self.response.formula.var_names if name in self.frame)
        [old] = self.old.observed_RVs
        codes = self.old.rvs_to_values[old].data.tolist()
        found = dict(zip(self.frame[column].tolist(), codes, strict=True))
        levels = self.response.levels or ()
        found |= {x: k for k, x in enumerate(levels) if len(levels) > 2 and k not in codes}
        is_clear = len(set(found.values())) == len(found)
        return Categories(tuple(found), tuple(found.values())) if is_clear else None

    def _check_terms(self, inputs: Mapping[str, Variable]) -> None:
        """This can name the term at fault, which the check of the new runs cannot."""
        keys = {variable: name for name, variable in inputs.items()}
        values: Any = {name: shared_by_all(v.get_value()) for name, v in inputs.items()}
        for term, matrix in self.matrices:
            found = Program(keys, [matrix])(values)[0][..., 0]
            tolerance = 1e-6 * np.abs(term.old).max()
            if found.shape[1] != term.old.shape[1] or not np.allclose(
                found, term.old, 0, tolerance
            ):
                raise _uncovered(
                    f"term {term.name!r}, which could not be reproduced on the old rows,"
                )


def read_bambi(spec: Any, posterior: Any, mentions: Iterable[Mapping[str, Any]]) -> tuple[DAG, Any]:
    mentions = list(mentions)
    with refusing("Reading the model"):
        translation = _Translation(spec, mentions)
        dag = translation.dag()
    for name, new in translation.new_labels.items():
        own = translation.categories[name]
        known = replace(own, labels=own.labels[: -len(new)])
        dag.remarks.append(
            f"{name!r} holds {known.unknown(new[0])}. So {quoted(new)} was taken for a new group, "
            "whose effect is drawn afresh."
        )
    return dag, None if posterior is None else read_draws(posterior, dag, translation.centres)
