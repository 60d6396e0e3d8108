"""Dimensional analysis: the Buckingham Π groups of variables with units.

Given repeating variables r₁, …, rₖ of independent dimensions, each other variable x has the group

    Π = x · r₁^a₁ ⋯ rₖ^aₖ,    where  dim(x) + Σⱼ aⱼ dim(rⱼ) = 0,

and dim(·) is the vector of a unit's powers of length, mass, time and so on. The exponents are found
by Gaussian elimination in exact fractions.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from numbers import Real
from typing import Any

import numpy as np

__all__ = ["PiGroup", "pi_groups"]

_Powers = dict[str, Fraction]  # a product of powers; zero exponents are left out


@dataclass(frozen=True)
class _Unit:
    """A declared unit, with what the analysis needs to know of it."""

    pint_unit: Any = field(compare=False)
    dimensions: _Powers
    size: float  # in Pint's root units


class PiGroup:
    """A dimensionless product of powers of variables, made by `pi_groups`.

    Call a group to evaluate it. Products, quotients and powers of groups are groups too.

    Examples
    --------
    >>> group = pi_groups({"height": "m", "width": "cm"}, repeating=["width"])["height"]
    >>> print(group**-2)
    width**2 / height**2
    >>> float(group(height=2, width=50))
    4.0
    """

    def __init__(self, exponents: _Powers, units: Mapping[str, _Unit]) -> None:
        self._exponents = exponents
        self._units = {name: units[name] for name in exponents}
        # What is left when units of one dimension, such as cm and m, cancel.
        self._scale = math.prod(units[name].size ** float(e) for name, e in exponents.items())

    @property
    def exponents(self) -> dict[str, Fraction]:
        """The exact exponent of each variable in the group."""
        return dict(self._exponents)

    def __call__(self, values: Any = None, /, **named: Any) -> Any:
        """Evaluate the group.

        Parameters
        ----------
        values, **named
            The variables by name, in a dict or DataFrame, or as keywords, which take precedence.
            Numbers, arrays and PyTensor variables are in the declared units. Pint quantities are
            converted. Names that are not in the group are ignored.

        Returns
        -------
        array or PyTensor variable
            The value, without units.

        Examples
        --------
        >>> group = pi_groups({"h": "m", "w": "m"}, repeating=["w"])["h"]
        >>> group({"w": 2}, h=[1, 3])
        array([0.5, 1.5])
        """
        return self._product(self._exponents, values, named)

    def solve(self, name: str, value: Any, values: Any = None, /, **named: Any) -> Any:
        """Recover one variable, usually the response, from the value of the group.

        Parameters
        ----------
        name
            The variable to solve for.
        value
            The value of the group: a number, an array or a PyTensor variable.
        values, **named
            The other variables, as for calling the group.

        Returns
        -------
        array or PyTensor variable
            The variable in its declared unit. Of two roots, the positive one.

        Examples
        --------
        >>> group = pi_groups({"h": "m", "w": "cm"}, repeating=["w"])["h"]
        >>> float(group.solve("h", 4, w=50))
        2.0
        """
        if name not in self._exponents:
            raise ValueError(f"{name!r} is not in {self}. Solve for one of {list(self._units)}.")
        others = self.exponents
        root = 1 / others.pop(name)
        label = f"the value of {self}"
        power = _power(label, _magnitude(label, value, "dimensionless"), root)
        return power * self._product(others, values, named) ** float(-root)

    def _product(self, exponents: _Powers, values: Any, named: Mapping[str, Any]) -> Any:
        if values is None:
            values = {}
        elif not hasattr(values, "keys"):
            raise TypeError(
                f"{self} takes its variables by name, got a {type(values).__name__}. "
                "Pass keywords, a dict or a DataFrame."
            )
        missing = [name for name in exponents if name not in named and name not in values]
        if missing:
            raise ValueError(f"{self} has no value for {missing}. Pass each by name.")
        product: Any = np.float64(self._scale)
        for name, exponent in exponents.items():
            value = named[name] if name in named else values[name]
            value = _magnitude(repr(name), value, self._units[name].pint_unit)
            product = product * _power(repr(name), value, exponent)
        return product

    def __mul__(self, other: "PiGroup") -> "PiGroup":
        if not isinstance(other, PiGroup):
            return NotImplemented
        for name, unit in self._units.items():
            if other._units.get(name, unit) != unit:
                raise ValueError(
                    f"{name!r} is in {unit.pint_unit} in one group and in "
                    f"{other._units[name].pint_unit} in the other. Declare it in one unit."
                )
        return PiGroup(_times(self._exponents, other._exponents), self._units | other._units)

    def __truediv__(self, other: "PiGroup") -> "PiGroup":
        if not isinstance(other, PiGroup):
            return NotImplemented
        return self * other**-1

    def __pow__(self, power: float | Fraction) -> "PiGroup":
        if not isinstance(power, Real):
            raise TypeError(
                f"A group's exponent must be a fixed number, got {power!r}. For a model "
                "parameter, evaluate the group first: group(values) ** parameter."
            )
        exact = _rational(power, f"The power of {self}")
        return PiGroup(_times({}, self._exponents, exact), self._units)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, PiGroup):
            return NotImplemented
        return self._exponents == other._exponents and self._units == other._units

    def __hash__(self) -> int:
        return hash(frozenset(self._exponents.items()))

    def __str__(self) -> str:
        return _format(self._exponents)

    def __repr__(self) -> str:
        return f"<PiGroup {self}>"


def pi_groups(
    variables: Mapping[str, Any], repeating: Iterable[str], *, response: str | None = None
) -> dict[str, PiGroup]:
    """Derive the Buckingham Π groups of a set of variables.

    Parameters
    ----------
    variables
        Maps each name to its unit: a string that Pint reads, or a Pint unit. Use ``""`` for a
        pure number. Offset and logarithmic units, such as degC and dB, are refused.
    repeating
        The variables that scale the others. Their dimensions must be independent, and must be
        able to cancel those of every other variable.
    response
        The measured variable. It may not repeat, and its group comes first.

    Returns
    -------
    dict
        Maps each variable that does not repeat to its group: that variable, to the power one,
        times powers of the repeating variables.

    Examples
    --------
    >>> pendulum = {"length": "cm", "g": "m/s**2", "period": "s"}
    >>> pi_groups(pendulum, repeating=["length", "g"], response="period")
    {'period': <PiGroup period * g**(1/2) / length**(1/2)>}
    """
    if not isinstance(variables, Mapping) or not variables:
        raise ValueError(
            f"variables must map names to units, such as {{'time': 's'}}, got {variables!r}."
        )
    repeating = [repeating] if isinstance(repeating, str) else list(repeating)
    mentioned = repeating if response is None else [*repeating, response]
    for name in mentioned:
        if name not in variables:
            raise ValueError(f"{name!r} has no unit. Add it to variables: {list(variables)}.")
    units = {name: _read_unit(name, unit) for name, unit in variables.items()}
    if response is not None:
        _check_response(response, repeating, units)

    basis = _repeating_basis(repeating, units)
    others = [name for name in units if name not in repeating]
    if not others:
        raise ValueError(
            f"The dimensions of {repeating} are independent, so they form no group. "
            "Add the variable or physical constant that relates them."
        )
    groups = {}
    for name in sorted(others, key=lambda name: name != response):  # the response comes first
        exponents, left = basis.cancel(name)
        if left:
            more = [other for other in others if other != response and basis.add(other)]
            raise ValueError(
                f"The repeating variables {repeating} are too few: they leave {_format(left)} "
                f"of {name!r} uncancelled. Add {len(more)} more, such as {more}."
            )
        in_order = {other: exponents[other] for other in [name, *units] if other in exponents}
        groups[name] = PiGroup(in_order, units)
    return groups


class _Basis:
    """Variables of independent dimensions, kept in echelon form by exact elimination."""

    def __init__(self, units: Mapping[str, _Unit]) -> None:
        self._units = units
        self._rows: list[tuple[_Powers, _Powers]] = []  # a product of variables; its dimensions

    def cancel(self, name: str) -> tuple[_Powers, _Powers]:
        """Scale a variable by the basis; return the product and the dimensions left over."""
        product = {name: Fraction(1)}
        left = self._units[name].dimensions
        for row_product, row_dimensions in self._rows:
            pivot = min(row_dimensions)
            power = -left.get(pivot, Fraction(0)) / row_dimensions[pivot]
            product = _times(product, row_product, power)
            left = _times(left, row_dimensions, power)
        return product, left

    def add(self, name: str) -> bool:
        """Take in a variable if it is independent of the basis, and say whether it was."""
        product, left = self.cancel(name)
        if left:
            self._rows.append((product, left))
        return bool(left)


def _check_response(response: str, repeating: list[str], units: Mapping[str, _Unit]) -> None:
    if response in repeating:
        raise ValueError(
            f"The response {response!r} cannot repeat, because it would appear on both sides of "
            "the model. Choose another repeating variable."
        )
    basis = _Basis(units)
    for name in units:
        if name != response:
            basis.add(name)
    _, left = basis.cancel(response)
    if left:
        raise ValueError(
            f"The response {response!r} cannot be made dimensionless: {_format(left)} is left "
            "over, whichever variables repeat. Add the variable or physical constant that "
            "carries this dimension."
        )


def _repeating_basis(repeating: list[str], units: Mapping[str, _Unit]) -> _Basis:
    basis = _Basis(units)
    for name in repeating:
        if repeating.count(name) > 1:
            raise ValueError(f"{name!r} is in repeating more than once. List it once.")
        if not basis.add(name):
            raise ValueError(
                f"The repeating variables are not independent: {_format(basis.cancel(name)[0])} "
                f"is already dimensionless. Remove {name!r} from repeating."
            )
    return basis


def _read_unit(name: str, declared: Any) -> _Unit:
    try:
        import pint
    except ImportError as error:
        raise ImportError(
            "Dimensional analysis needs Pint. Install it with: pip install 'pymc-ace[units]'"
        ) from error

    if not isinstance(name, str):
        raise ValueError(f"Variable names must be strings, got {name!r}.")
    # Calling a registry, as in ureg("m/s"), gives a quantity of one rather than a unit.
    if isinstance(declared, pint.Quantity) and np.array_equal(declared.magnitude, 1):
        declared = declared.units
    unreadable = ValueError(
        f"The unit of {name!r} is {declared!r}, which is not a Pint unit. Give one without a "
        "value, such as 'kg/m**3', or '' for a pure number."
    )
    # Some versions of Pint would take a quantity here and drop its value.
    if not isinstance(declared, str | pint.Unit):
        raise unreadable
    try:
        unit = pint.Unit(declared) if isinstance(declared, str) else declared
        one = 1.0 * unit
    except Exception as error:  # Pint's parser raises errors of many unrelated types
        raise unreadable from error
    zero = type(one)(0.0, unit)  # a quantity of the unit's own registry
    if zero.to_root_units().magnitude != 0:
        raise ValueError(
            f"{name!r} is in {unit}, an offset or logarithmic unit, whose ratios have no meaning. "
            "Use a proportional unit, such as K for a temperature or delta_degC for a difference."
        )
    dimensions = {
        dimension: _rational(power, f"The power of {dimension} in {name!r}")
        for dimension, power in one.dimensionality.items()
    }
    return _Unit(unit, _times({}, dimensions), float(one.to_root_units().magnitude))


def _rational(number: Any, label: str) -> Fraction:
    """Recover 1/3 from the float nearest to it."""
    if isinstance(number, Fraction):
        return number
    if math.isfinite(number):
        exact = Fraction(float(number)).limit_denominator(10_000)
        if abs(exact - number) < 1e-12:
            return exact
    raise ValueError(f"{label} is {number}, which is not a simple fraction. Write it like 1/3.")


def _magnitude(label: str, value: Any, unit: Any) -> Any:
    """Return a value as plain numbers in `unit`."""
    if hasattr(value, "m_as"):
        try:
            value = value.m_as(unit)
        except TypeError as error:  # Pint's DimensionalityError is one
            raise ValueError(
                f"Cannot convert {label} from {value.units} to {unit}. Pass it in a unit of the "
                "declared kind."
            ) from error
    # PyTensor variables stay symbolic, and xarray arrays keep broadcasting by name.
    if hasattr(value, "owner") or hasattr(value, "dims"):
        return value
    try:
        if value is not None:  # NumPy would read None as NaN
            return np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"Expected numbers, a Pint quantity or a PyTensor variable for {label}, got {value!r}."
    )


def _power(label: str, value: Any, exponent: Fraction) -> Any:
    """Return ``value ** exponent``, and refuse numbers for which that is not real and finite."""
    if isinstance(value, np.ndarray):
        if exponent.denominator > 1 and (value < 0).any():
            raise ValueError(f"The power {exponent} of {label} is not real. Pass no negatives.")
        if exponent < 0 and (value == 0).any():
            raise ValueError(f"The power {exponent} of {label} divides by zero. Pass no zeros.")
    # A float exponent, because integers cannot be raised to negative integer powers.
    return value if exponent == 1 else value ** np.float64(exponent)


def _times(first: _Powers, second: _Powers, power: Fraction = Fraction(1)) -> _Powers:
    """Return ``first * second**power``."""
    total = {key: first.get(key, 0) + power * second.get(key, 0) for key in first | second}
    return {key: exponent for key, exponent in total.items() if exponent}


def _format(powers: _Powers) -> str:
    def term(name: str, exponent: Fraction) -> str:
        if exponent == 1:
            return name
        if exponent.denominator == 1:
            return f"{name}**{exponent}"
        return f"{name}**({exponent})"

    above = " * ".join(term(name, e) for name, e in powers.items() if e > 0) or "1"
    below = [term(name, -e) for name, e in powers.items() if e < 0]
    if len(below) > 1:
        return f"{above} / ({' * '.join(below)})"
    return f"{above} / {below[0]}" if below else above
