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

from pymc_ace.categories import Categories, as_number
from pymc_ace.errors import UnsupportedModelError, quoted
from pymc_ace.graph.nodes import Variable, is_a, size_input
from pymc_ace.graph.program import Program, shared_by_all
from pymc_ace.model.dag import DAG
from pymc_ace.model.front.formula import Columns, column_of
from pymc_ace.model.front.new_groups import with_new_groups

_RUNS = "__obs__"
_UNCOVERED_RESPONSES = ("censored", "truncated", "constrained", "weighted")


def _uncovered(what: str) -> UnsupportedModelError:
    return UnsupportedModelError(
        f"Bambi's {what} is not covered. Write the model in PyMC, with the settings as pm.Data."
    )


def _name(term: Any) -> str:
    return term.alias or term.name


def _backend(spec: Any) -> Any:
    """Bambi's own graph, without building it into the user's model."""
    from bambi.backend import PyMCModel

    if spec.built:
        return spec.backend
    backend = PyMCModel()
    with pm.Model(model=None):  # so that a model in context does not take the variables in
        backend.build(spec)
    return backend


def _shifted(rv: Variable, shift: Variable) -> Variable:
    if is_a(rv.owner.op, "NormalRV", "StudentTRV", "LaplaceRV", "LogisticRV", "CauchyRV"):
        inputs = list(rv.owner.inputs)
        inputs[3 if is_a(rv.owner.op, "StudentTRV") else 2] += shift
        return rv.owner.op.make_node(*inputs).default_output()
    return pm.CustomDist.dist(
        shift,
        dist=lambda shift, size: rv.owner.op(*rv.owner.op.dist_params(rv.owner), size=size) + shift,
    )


class _Translation:
    def __init__(self, spec: Any, mentions: Iterable[Mapping[str, Any]]) -> None:
        self.spec, self.backend = spec, _backend(spec)
        self.old = self.backend.model
        self.parts = list(self.backend.distributional_components.values())
        self.response = getattr(spec, "response_term", None) or spec.response_component.term
        self._refuse_uncovered()
        self.frame = self._fitted_rows()
        self.new_labels: dict[str, list[Any]] = {}
        self.categories = self._categories(list(mentions))
        self.model = pm.Model(model=None)
        self.swaps: dict[Variable, Variable] = {}
        self.aliases = {n: f"{n} (parameter)" for n in self.old.named_vars if n in self._inputs()}
        self.checks: list[tuple[str, Variable, Any]] = []

    def _refuse_uncovered(self) -> None:
        for kind in _UNCOVERED_RESPONSES:
            if getattr(self.response, f"is_{kind}"):
                raise _uncovered(f"{kind} response, {self.response.name!r},")
        if is_a(self.spec.family, "MultivariateFamily"):
            raise _uncovered(f"multivariate family {self.spec.family.name!r}")
        for part in self.parts:
            for name in part.component.hsgp_terms:
                raise _uncovered(f"Gaussian-process term {name!r}")

    def _terms(self) -> Iterator[tuple[Any, bool]]:
        """The formula's own terms, and whether each says which group a run is in."""
        for component in (part.component for part in self.parts):
            for term in (*component.common_terms.values(), *component.offset_terms.values()):
                yield term.term, False
            for term in component.group_specific_terms.values():
                yield from ((term.term.expr, False), (term.term.factor, True))

    def _trials(self) -> Any:
        [component] = self.response.term.components
        return component if component.kind == "proportion" else None

    def _inputs(self) -> list[str]:
        used = {name for term, _ in self._terms() for name in term.var_names}
        used |= {getattr(self._trials().call.args[1], "name", "")} if self._trials() else set()
        return [name for name in self.spec.data.columns if name in used]

    def _fitted_rows(self) -> pd.DataFrame:
        used = [*self._inputs(), *(n for n in self.response.term.var_names if n in self.spec.data)]
        frame = self.spec.data.dropna(subset=used)
        if len(frame) != self.response.shape[0]:
            raise _uncovered("`dropna=True`, where its formulas keep different rows,")
        return frame

    def _categories(self, mentions: list[Mapping[str, Any]]) -> dict[str, Categories]:
        """A column that only says which group a run is in may take new labels."""
        levels: dict[str, list[Any]] = {}
        closed = {name for term, groups in self._terms() if not groups for name in term.var_names}
        for term, _ in self._terms():
            for component in getattr(term, "components", ()):
                if component.kind == "categoric":
                    levels.setdefault(column_of(component), list(component.levels))
        for name in self._inputs():
            if name not in levels and not pd.api.types.is_numeric_dtype(self.frame[name]):
                levels[name] = sorted(set(self.frame[name]))
        found = {}
        for name, labels in levels.items():
            labels = [x.item() if isinstance(x, np.generic) else x for x in labels]
            is_ordered = getattr(self.frame[name].dtype, "ordered", False)
            known = Categories.of_column(labels, is_ordered)
            cells = (np.ravel(np.asarray(m[name], dtype=object)) for m in mentions if name in m)
            fresh = {x for own in cells for x in own if np.isnan(known.number(x))}
            fresh = {x for x in fresh if not pd.isna(x) and str(x).strip()}
            if isinstance(labels[0], str):
                new: list[Any] = sorted({str(x).strip() for x in fresh})
            else:
                new = sorted({int(n) if n % 1 == 0 else n for n in map(as_number, fresh) if n == n})
            if new and name not in closed:
                self.new_labels[name], known = new, Categories.of_column(labels + new, is_ordered)
            found[name] = known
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

    def _variable(self, name: str) -> Variable:
        old = self.old[name]
        if old in self.swaps:
            return self.swaps[old]
        offset = self.old.named_vars.get(f"{name}_offset") if old not in self.old.free_RVs else None
        for parent in self.old.free_RVs:
            if parent not in (old, offset) and parent in set(ancestors([old])):
                self._variable(parent.name)
        if offset is None:
            return self._declare(name, self._copied(old), old)
        [spread] = (rv for rv in self.old.free_RVs if rv is not offset and rv in self._nearest(old))
        size = self._copied(size_input(offset.owner))
        return self._declare(name, pm.Normal.dist(0, self.swaps[spread], size=size))

    def _nearest(self, graph: Variable) -> set[Variable]:
        return set(ancestors([graph], blockers=self.old.free_RVs))

    def _matrix(self, term: Any, columns: Columns) -> Variable:
        matrix = columns.matrix(term)
        self.checks.append((term.name, matrix, np.reshape(term.data, (len(self.frame), -1))))
        return matrix

    def _predictor(self, part: Any, columns: Columns) -> Variable:
        component, per_level = part.component, bool(self.response.coords)
        summands, centre = [], []
        for term in component.common_terms.values():
            matrix, value = self._matrix(term.term, columns), self._variable(_name(term))
            value = value if value.type.ndim > per_level else value[None]
            summands.append(pt.dot(matrix, value))
            centre.append(pt.dot(self.checks[-1][2].mean(0), value))
        if term := component.intercept_term:
            if centre and self.spec.center_predictors:
                prior = self._copied(self.old[_name(term)])
                self._declare(_name(term), _shifted(prior, -reduce(add, centre)))
            summands.append(self._variable(_name(term)))
        for term in component.offset_terms.values():
            offset = self._matrix(term.term, columns)
            summands.append(offset if per_level else offset[:, 0])
        for term in component.group_specific_terms.values():
            effects = self._variable(_name(term))[columns.groups(term.term.factor)[0]]
            if not is_a(term.term.expr, "Intercept"):
                matrix = self._matrix(term.term.expr, columns)
                effects = effects if effects.type.ndim > 1 + per_level else effects[:, None]
                effects = (effects * (matrix[..., None] if per_level else matrix)).sum(1)
            summands.append(effects)
        return reduce(add, summands)

    def _add_coords(self, columns: Columns) -> None:
        coords = dict(self.old.coords)
        for part in self.parts:
            for term in part.component.group_specific_terms.values():
                coords[self.old.named_vars_to_dims[_name(term)][0]] = columns.groups(
                    term.term.factor
                )[1]
        for dim, labels in coords.items():
            self.model.add_coord(dim, labels)
            self.swaps[self.old.dim_lengths[dim]] = self.model.dim_lengths[dim]

    def _add_response(self, inputs: Mapping[str, Variable]) -> None:
        [old] = self.old.observed_RVs
        if self._trials():
            counts = self.response.data[:, 1]
            given = inputs.get(getattr(self._trials().call.args[1], "name", ""))
            for v in ancestors([old], blockers=list(self.swaps)):
                if v not in self.swaps and np.array_equal(getattr(v, "data", ()), counts):
                    self.swaps[v] = pt.constant(counts[:1]) if given is None else given
        for variable in self.old.deterministics:
            if variable not in self.swaps:
                name, dims = variable.name, self.old.named_vars_to_dims.get(variable.name)
                self.swaps[variable] = pm.Deterministic(
                    self.aliases.get(name, name), self._copied(variable), self.model, dims
                )
        observed, dims = self.old.rvs_to_values[old], self.old.named_vars_to_dims[old.name]
        name = self.aliases.get(old.name, old.name)
        self.model.register_rv(self._copied(old), name, observed=observed.data, dims=dims)
        for potential in self.old.potentials:
            pm.Potential(potential.name, self._copied(potential), self.model)

    def dag(self) -> DAG:
        inputs = {}
        for name in self._inputs():
            values = self.frame[name].to_numpy()
            if name in self.categories:
                values = self.categories[name].encoded(values, name)
                values = values if (values % 1).any() else values.astype(int)
            inputs[name] = pytensor.shared(np.array(values.tolist()), name)
        columns = Columns(self.frame, inputs, self.categories)
        self._add_coords(columns)
        for variable in inputs.values():
            self.model.add_named_variable(variable, (_RUNS,))
        for part in self.parts:
            predictor = self._predictor(part, columns)
            self.swaps[part.output] = pt.atleast_1d(predictor)
        for part in self.backend.constant_components.values():
            if hasattr(part.output, "owner"):
                self._variable(part.output.name)
        self._add_response(inputs)
        self._check_terms(inputs)
        dag = DAG(self.model, self.categories, self.aliases, is_frame=True)
        if self.response.categorical and (labels := self._outcomes()):
            dag.outcomes[dag.responses[0]] = labels
        return dag

    def _outcomes(self) -> Categories | None:
        """None if several labels count as one outcome."""
        [column], [old] = self.response.term.var_names, self.old.observed_RVs
        codes = self.old.rvs_to_values[old].data.tolist()
        found = dict(zip(self.frame[column].tolist(), codes, strict=True))
        levels = self.response.levels or ()
        found |= {x: k for k, x in enumerate(levels) if len(levels) > 2 and k not in codes}
        is_clear = len(set(found.values())) == len(found)
        return Categories(tuple(found), tuple(found.values())) if is_clear else None

    def _check_terms(self, inputs: Mapping[str, Variable]) -> None:
        keys = {variable: name for name, variable in inputs.items()}
        values: Any = {name: shared_by_all(v.get_value()) for name, v in inputs.items()}
        for name, matrix, wanted in self.checks:
            found = Program(keys, [matrix])(values)[0][..., 0]
            tolerance = 1e-6 * np.abs(wanted).max()
            if found.shape[1] != wanted.shape[1] or not np.allclose(found, wanted, 0, tolerance):
                raise _uncovered(f"term {name!r}, which could not be reproduced on the old rows,")


def read_bambi(spec: Any, posterior: Any, mentions: Iterable[Mapping[str, Any]]) -> tuple[DAG, Any]:
    translation = _Translation(spec, mentions)
    dag = translation.dag()
    for name, new in translation.new_labels.items():
        own = translation.categories[name]
        known = replace(own, labels=own.labels[: -len(new)])
        dag.remarks.append(
            f"{name!r} holds {known.unknown(new[0])}. So {quoted(new)} was taken for a new group, "
            "whose effect is drawn afresh."
        )
    return dag, None if posterior is None else with_new_groups(posterior, dag)
