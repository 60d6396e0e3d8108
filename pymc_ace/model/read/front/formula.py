"""The terms of a Bambi formula, as tensors of the data frame's columns."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import reduce
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from scipy import interpolate

from pymc_ace.categories import Categories
from pymc_ace.errors import UnsupportedModelError
from pymc_ace.graph.nodes import Variable, is_a
from pymc_ace.model.read.front.bambi_internals import Smooth, spline_basis

_COMPARISONS = {"==": pt.eq, "!=": pt.neq}
_NUMPY_NAMES = {"absolute": "abs", "power": "pow", "square": "sqr", "fabs": "abs", "rint": "round"}
_ELEMENTWISE = {"where", "clip"}  # besides NumPy's ufuncs


def _spline(x: Variable, fit: Any) -> Variable:
    """Each basis function is a polynomial between knots; the end pieces carry on outside."""
    knots, degree, spans_intercept = spline_basis(fit)
    count = len(knots) - degree - 1
    pieces = [interpolate.PPoly.from_spline((knots, unit, degree)) for unit in np.eye(count)]
    kept = np.flatnonzero(np.diff(pieces[0].x) > 0)
    starts = pieces[0].x[kept]
    weights = np.stack([p.c[:, kept] for p in pieces], axis=-1)
    inside = pt.cast(
        pt.ge(x[:, None], np.r_[-np.inf, starts[1:]])
        & pt.lt(x[:, None], np.r_[starts[1:], np.inf]),
        "float64",
    )
    along = pt.sum(inside * (x[:, None] - starts), axis=1, keepdims=True)
    basis = reduce(lambda total, part: total * along + part, (pt.dot(inside, w) for w in weights))
    return basis if spans_intercept else basis[:, 1:]


def _polynomials(x: Variable, fit: Any) -> Variable:
    """By the three-term recurrence, with the constants that the old data gave."""
    if fit.raw:
        return pt.stack([x**power for power in range(1, fit.degree + 1)], axis=1)
    columns = [pt.ones_like(x, "float64")]
    norms = fit.norms2
    for k in range(fit.degree):
        step = (x - fit.alpha[k]) * columns[k]
        columns.append(step - norms[k] / norms[k - 1] * columns[k - 1] if k else step)
    return pt.stack([columns[k] / np.sqrt(norms[k]) for k in range(1, len(columns))], axis=1)


_REMEMBERING: dict[str, Callable[[Variable, Any], Variable]] = {
    "Center": lambda x, fit: x - fit.mean,
    "Scale": lambda x, fit: (x - fit.mean) / fit.std,
    "Polynomial": _polynomials,
    "BSpline": _spline,
}


def _refusal(name: object, cause: str) -> UnsupportedModelError:
    return UnsupportedModelError(
        f"The term {str(name)!r} of the formula {cause}. Make it a column of the data frame, and "
        "use that in the formula."
    )


def _product(left: Variable, right: Variable) -> Variable:
    """Every column of one times every column of the other."""
    return (left[:, :, None] * right[:, None, :]).reshape((left.shape[0], -1))


class Columns:
    """`inputs` are the columns' pm.Data, and `frame` their old values."""

    def __init__(
        self,
        frame: pd.DataFrame,
        inputs: Mapping[str, Variable],
        categories: Mapping[str, Categories],
    ) -> None:
        self._frame = frame
        self._inputs = inputs
        self._categories = categories

    def _position(self, name: str) -> Variable:
        """Each run's place among the column's labels."""
        numbers = np.array(self._categories[name].numbers)
        x = self._inputs[name]
        if np.array_equal(numbers, np.arange(len(numbers))):
            return x
        order = np.argsort(numbers)
        return pt.constant(order)[pt.searchsorted(pt.constant(numbers[order]), x)]

    def _by_label(self, name: str, function: Callable[[pd.DataFrame], Any]) -> Variable:
        """Whatever is a function of one categorical column alone is looked up in a table."""
        labels = pd.Series(self._categories[name].labels)
        table = np.asarray(function(pd.DataFrame({name: labels})), dtype=float)
        return pt.constant(table)[self._position(name)]

    def value(self, lazy: Any, env: Any) -> Any:
        """An expression inside a term."""
        used = names_in(lazy) & set(self._inputs)
        if not used:
            constant = lazy.eval(self._frame, env)
            if np.ndim(constant):
                raise _refusal(lazy, "has values for the old runs that are not in the data frame")
            return constant
        if is_a(lazy, "LazyVariable"):
            if lazy.name in self._categories:
                return self._by_label(lazy.name, lambda labels: labels[lazy.name])
            return pt.cast(self._inputs[lazy.name], "float64")
        name = min(used)
        if is_a(lazy, "LazyOperator"):
            if used == {name} and name in self._categories and lazy.symbol in _COMPARISONS:
                return self._by_label(name, lambda labels: lazy.eval(labels, env))
            operator = _COMPARISONS.get(lazy.symbol, lazy.op)
            return pt.cast(operator(*(self.value(x, env) for x in lazy.args)), "float64")
        return self._call(lazy, env, name)

    def _call(self, lazy: Any, env: Any, column: str) -> Variable:
        from formulae.terms.call_resolver import get_function_from_module

        function = get_function_from_module(lazy.callee, env)
        fit = lazy.stateful_transform
        home = getattr(function, "__module__", "")
        name = getattr(function, "__name__", "")
        if home == "formulae.transforms":
            if name == "binary" and is_a(lazy.args[0], "LazyVariable"):
                old = self._frame[column]
                success = old[np.asarray(lazy.eval(self._frame, env)) == 1].iloc[0]
                own = self._categories.get(column)
                held = own.number(success) if own else success
                return pt.cast(pt.eq(self._inputs[column], held), "float64")
            if name in ("I", "offset", *_REMEMBERING) and lazy.args:
                x = self.value(lazy.args[0], env)
                return _REMEMBERING[name](x, fit) if fit else x
        is_numpy = isinstance(function, np.ufunc) or (home == "numpy" and name in _ELEMENTWISE)
        if is_numpy and not lazy.kwargs and hasattr(pt, name := _NUMPY_NAMES.get(name, name)):
            return getattr(pt, name)(*(self.value(x, env) for x in lazy.args))
        raise _refusal(lazy, f"calls {lazy.callee!r}, which cannot be worked out for new runs")

    def _component(self, component: Any) -> Variable:
        if component.kind == "categoric":
            name = column_of(component)
            place = {level: k for k, level in enumerate(component.levels)}
            rows = [place[label] for label in self._categories[name].labels]
            value = self._by_label(name, lambda _: component.contrast_matrix.matrix[rows])
        elif is_a(component, "Call"):
            value = self.value(component.call, component.env)
        elif component.name in self._categories:
            value = self._by_label(component.name, lambda labels: labels[component.name])
        else:
            value = self._inputs[component.name]
        if not hasattr(value, "owner"):  # a constant offset
            return pt.constant(np.full((1, 1), component.value.flat[0]))
        return value if value.type.ndim == 2 else value[:, None]

    def matrix(self, term: Any) -> Variable:
        """A term's columns of the design matrix."""
        return reduce(_product, map(self._component, term.components))

    def trials(self, response: Any, is_multinomial: bool) -> Variable:
        """The second argument of `p`, or the sum of the counts."""
        [component] = response.components
        parts = trial_arguments(response, is_multinomial)
        if (
            len(parts) == 1
            and getattr(parts[0], "name", None) in self._inputs.keys() - self._categories
        ):
            return self._inputs[parts[0].name]
        total = sum(self.value(part, component.env) for part in parts)
        return pt.cast(pt.round(pt.atleast_1d(pt.cast(total, "float64"))), "int64")

    def smooth(self, term: Smooth, weights: Variable) -> Variable:
        """An `hsgp` term, on the basis that the old data gave it."""
        [component] = term.formula.components
        x = pt.stack([self.value(part, component.env) for part in component.call.args], axis=1)
        curves = []
        for k, (process, centre) in enumerate(zip(term.processes, term.centres, strict=True)):
            basis, _ = process.prior_linearized((x - centre) / term.scale)
            if term.levels is None:
                return pt.dot(basis, weights)
            name = by_column(term)
            is_its_level = pt.eq(self._inputs[name], self._categories[name].number(term.levels[k]))
            curves.append(is_its_level * pt.dot(basis, weights[:, k]))
        return reduce(pt.add, curves)

    def groups(self, factor: Any) -> tuple[Variable, list[str]]:
        """Each run's group, and the groups' names as Bambi writes them."""
        names = [column_of(component) for component in factor.components]
        labels: list[Sequence[Any]] = [self._categories[name].labels for name in names]
        index = self._position(names[0])
        for name, own in zip(names[1:], labels[1:], strict=True):
            index = index * len(own) + self._position(name)
        return index, [":".join(map(str, each)) for each in product(*labels)]


def column_of(component: Any) -> str:
    """The column behind a categorical part of a term."""
    inner = getattr(component, "call", component)
    while is_a(inner, "LazyCall") and inner.callee in ("C", "S", "T") and inner.args:
        inner = inner.args[0]
    if not is_a(inner, "LazyVariable", "Variable"):
        raise _refusal(getattr(component, "name", component), "makes categories of its own")
    return inner.name


def by_column(term: Smooth) -> str:
    """The column whose levels each have a curve of their own."""
    return column_of(term.formula.components[0].call.kwargs["by"])


def trial_arguments(response: Any, is_multinomial: bool) -> list[Any]:
    """The expressions whose sum is a run's number of trials."""
    call = response.components[0].call
    if is_multinomial:
        return list(call.args)
    return [call.kwargs["trials"] if "trials" in call.kwargs else call.args[1]]


def names_in(lazy: Any) -> set[str]:
    """The variables of an expression."""
    parts = (*getattr(lazy, "args", ()), *getattr(lazy, "kwargs", {}).values())
    own = {lazy.name} if is_a(lazy, "LazyVariable") else set()
    return own.union(*map(names_in, parts))


def columns_in_calls(terms: Iterable[Any]) -> set[str]:
    calls = (part for term in terms for part in term.components if is_a(part, "Call"))
    return {name for part in calls for name in names_in(part.call)}


def categorical_levels(term: Any) -> dict[str, list[Any]]:
    """The labels of each column that the term takes for categorical."""
    parts = (part for part in term.components if part.kind == "categoric")
    return {column_of(part): list(part.levels) for part in parts}


def group_names(factor: Any, rows: pd.DataFrame) -> list[str]:
    """Each row's group, as Bambi writes it."""
    columns = [rows[column_of(component)].tolist() for component in factor.components]
    return [":".join(map(str, labels)) for labels in zip(*columns, strict=True)]
