"""The terms of a Bambi formula, as tensors of the data frame's columns.

The formulae package parses a term into components, such as `a` and `log(x)` in `a:log(x)`, and a
call into a tree of `Lazy…` expressions. A transform such as `scale` or `bs` keeps the constants
that it took from the old data, and these are used for new runs too.
"""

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
    n_functions = len(knots) - degree - 1
    functions = [
        interpolate.PPoly.from_spline((knots, unit, degree)) for unit in np.eye(n_functions)
    ]
    breaks = functions[0].x
    pieces = np.flatnonzero(np.diff(breaks) > 0)  # a repeated knot gives an empty one
    starts = breaks[pieces]
    # (powers, pieces, functions), with the highest power first
    coefficients = np.stack([function.c[:, pieces] for function in functions], axis=-1)

    column = x[:, None]
    lower = np.r_[-np.inf, starts[1:]]
    upper = np.r_[starts[1:], np.inf]
    in_piece = pt.cast(pt.ge(column, lower) & pt.lt(column, upper), "float64")  # (runs, pieces)
    from_start = pt.sum(in_piece * (column - starts), axis=1, keepdims=True)
    basis = pt.dot(in_piece, coefficients[0])
    for coefficient in coefficients[1:]:  # Horner's rule
        basis = basis * from_start + pt.dot(in_piece, coefficient)
    return basis if spans_intercept else basis[:, 1:]


def _polynomials(x: Variable, fit: Any) -> Variable:
    """Orthonormal on the old data: Pₖ₊₁ = (x − αₖ) Pₖ − Pₖ₋₁ |Pₖ|² / |Pₖ₋₁|², then scaled."""
    if fit.raw:
        return pt.stack([x**power for power in range(1, fit.degree + 1)], axis=1)
    columns = [pt.ones_like(x, "float64")]
    squared_norms = fit.norms2
    for k in range(fit.degree):
        column = (x - fit.alpha[k]) * columns[k]
        if k > 0:
            column = column - squared_norms[k] / squared_norms[k - 1] * columns[k - 1]
        columns.append(column)
    scaled = [columns[k] / np.sqrt(squared_norms[k]) for k in range(1, len(columns))]
    return pt.stack(scaled, axis=1)


# The transforms that keep constants from the old data, by their classes' names in formulae.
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

    def value(self, expression: Any, env: Any) -> Any:
        """An expression inside a term."""
        used = names_in(expression) & set(self._inputs)
        if not used:
            constant = expression.eval(self._frame, env)
            if np.ndim(constant):
                cause = "has values for the old runs that are not in the data frame"
                raise _refusal(expression, cause)
            return constant
        if is_a(expression, "LazyVariable"):
            if expression.name in self._categories:
                return self._by_label(expression.name, lambda labels: labels[expression.name])
            return pt.cast(self._inputs[expression.name], "float64")
        name = min(used)  # it matters only where one column is used
        if is_a(expression, "LazyOperator"):
            has_only_labels = used == {name} and name in self._categories
            if has_only_labels and expression.symbol in _COMPARISONS:
                return self._by_label(name, lambda labels: expression.eval(labels, env))
            operator = _COMPARISONS.get(expression.symbol, expression.op)
            operands = [self.value(operand, env) for operand in expression.args]
            return pt.cast(operator(*operands), "float64")
        return self._call(expression, env, name)

    def _call(self, expression: Any, env: Any, column: str) -> Variable:
        from formulae.terms.call_resolver import get_function_from_module

        function = get_function_from_module(expression.callee, env)
        fit = expression.stateful_transform
        home = getattr(function, "__module__", "")
        name = getattr(function, "__name__", "")
        if home == "formulae.transforms":
            if name == "binary" and is_a(expression.args[0], "LazyVariable"):
                return self._binary(expression, env, column)
            if name in ("I", "offset", *_REMEMBERING) and expression.args:
                x = self.value(expression.args[0], env)
                return _REMEMBERING[name](x, fit) if fit else x
        is_numpy = isinstance(function, np.ufunc) or (home == "numpy" and name in _ELEMENTWISE)
        tensor_function = getattr(pt, _NUMPY_NAMES.get(name, name), None)
        if is_numpy and tensor_function is not None and not expression.kwargs:
            return tensor_function(*(self.value(x, env) for x in expression.args))
        cause = f"calls {expression.callee!r}, which cannot be worked out for new runs"
        raise _refusal(expression, cause)

    def _binary(self, call: Any, env: Any, column: str) -> Variable:
        """1 where the column has the value that `binary` took for a success in the old data."""
        is_success = np.asarray(call.eval(self._frame, env)) == 1
        success = self._frame[column][is_success].iloc[0]
        if categories := self._categories.get(column):
            success = categories.number(success)
        return pt.cast(pt.eq(self._inputs[column], success), "float64")

    def _component(self, component: Any) -> Variable:
        """(runs, columns)"""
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
        column: Any = getattr(parts[0], "name", None)
        is_plain_column = column in self._inputs and column not in self._categories
        if len(parts) == 1 and is_plain_column:
            return self._inputs[column]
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
        index = self._position(names[0])
        for name in names[1:]:
            index = index * len(self._categories[name].labels) + self._position(name)
        combinations = product(*(self._categories[name].labels for name in names))
        return index, [_group_name(labels) for labels in combinations]


def _group_name(labels: Sequence[Any]) -> str:
    return ":".join(map(str, labels))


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


def names_in(expression: Any) -> set[str]:
    """The variables of an expression."""
    parts = (*getattr(expression, "args", ()), *getattr(expression, "kwargs", {}).values())
    names = {name for part in parts for name in names_in(part)}
    if is_a(expression, "LazyVariable"):
        names.add(expression.name)
    return names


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
    return [_group_name(labels) for labels in zip(*columns, strict=True)]
