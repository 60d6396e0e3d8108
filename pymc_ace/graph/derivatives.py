"""Derivatives with respect to the parameters as declared.

For outputs f and a direction v in the parameters θ, we need (∂f/∂θ) v. It comes from automatic
differentiation where that works, and otherwise from the central difference

    (f(θ + h v) − f(θ − h v)) / 2h
"""

from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pytensor
from pytensor import gradient
from pytensor.graph.traversal import ancestors, toposort

from pymc_ace.arrays import Array, flatten
from pymc_ace.errors import UnsupportedModelError
from pymc_ace.graph.agreement import CHECKED_CALLS, is_checking, log, record_verdict
from pymc_ace.graph.draws import Values, tile_draws
from pymc_ace.graph.memo import Memo
from pymc_ace.graph.nodes import Variable, is_a, is_array, is_discrete, uses
from pymc_ace.graph.program import Program

DIRECTIONS = ("number of directions",)  # its key among a call's values
_RELATIVE_STEP = 1e-5  # near the cube root of the rounding error, which suits a central difference

# PyTensor 2 gets a scan's derivative wrong; for the others it has none, or a slow one.
_ALWAYS_DIFFERENCED = ("Scan", "Prod", "DifferentialEquation", "Expm")


def _pushforward(output: Variable, wrt: list[Variable], tangents: list[Variable]) -> Variable:
    """J v, as the gradient of (Jᵀ u) · v with respect to u.

    PyTensor's own version drops terms where two gradients are one variable.
    """
    if is_discrete(output):
        return output.zeros_like()
    lenient = {"disconnected_inputs": "ignore", "return_disconnected": "zero"}
    u = output.zeros_like(dtype="float64")
    pulled_back = gradient.grad(None, wrt, known_grads={output.copy(): u}, **lenient)
    known = {part.copy(): tangent for part, tangent in zip(pulled_back, tangents, strict=True)}
    return gradient.grad(None, u, known_grads=known, **lenient)


def _has_black_box(outputs: Sequence[Variable]) -> bool:
    """Whether they use an operation of the user's own, whose differences may be noise."""
    ops = (variable.owner.op for variable in ancestors(outputs) if variable.owner)
    return any(
        is_a(op, "FromFunctionOp") or not type(op).__module__.startswith(("pytensor.", "pymc."))
        for op in ops
    )


class _Automatic:
    """Runs the graphs of `slopes`. What no direction affects is computed once for all of them."""

    def __init__(
        self,
        keys: Mapping[Variable, Hashable],
        slopes: list[Variable],
        directions: Mapping[str, Variable],
        design: Collection[str],
    ) -> None:
        directed = set(directions.values())
        used = dict.fromkeys(slopes)  # an ordered set
        for node in toposort(slopes, blockers=list(keys)):
            if not directed.isdisjoint(node.inputs):
                directed.update(node.outputs)
                used |= dict.fromkeys(node.inputs)
        common = [v for v in used if v not in directed and is_array(v) and (v.owner or v in keys)]

        inputs: dict[Variable, Hashable] = {variable: k for k, variable in enumerate(common)}
        inputs |= {tangent: ("d", name) for name, tangent in directions.items()}
        self._common = Program(keys, common, design)
        self._slopes = Program(inputs, slopes)

    def __call__(self, values: Values) -> list[Array]:
        common: Values = dict(enumerate(self._common(values)))
        return self._slopes(values | tile_draws(common, values[DIRECTIONS]))


class _Difference(NamedTuple):
    slope: Array
    rounding_error: Array


class _CentralDifferences:
    def __init__(self, function: Program, parameters: list[str]) -> None:
        self._function = function
        self._parameters = parameters
        self._memo = Memo()

    def _points(self, tiled: Values, relative_step: float) -> tuple[Array, Values, Values]:
        """h (directions × draws,), and θ ± h v. Each h is in proportion to what it moves."""
        moved = [
            flatten(np.abs(tiled[name] * tiled["d", name])).sum(0) for name in self._parameters
        ]
        size = np.sum(moved, axis=0).reshape(tiled[DIRECTIONS], -1)
        # A draw that happens to be near zero would get a step that rounding swamps.
        size = np.maximum(size, 1e-3 * np.median(size, axis=1, keepdims=True)).ravel()
        step = relative_step * np.where(size > 0, size, 1)

        def shifted(h: Array) -> Values:
            return {name: tiled[name] + h * tiled["d", name] for name in self._parameters}

        return step, shifted(step), shifted(-step)

    def __call__(self, values: Values, relative_step: float = _RELATIVE_STEP) -> list[_Difference]:
        variables: Values = {key: value for key, value in values.items() if isinstance(key, str)}
        tiled = values | tile_draws(variables, values[DIRECTIONS])
        # The same arrays for every design let the program reuse what no design affects.
        given = [values[key] for name in self._parameters for key in (name, ("d", name))]
        step, ahead, behind = self._memo.get(
            [*given, np.array([relative_step])], lambda: self._points(tiled, relative_step)
        )
        differences = []
        ends = zip(self._function(tiled | ahead), self._function(tiled | behind), strict=True)
        for f_ahead, f_behind in ends:
            f_ahead = f_ahead * 1.0  # Booleans cannot be subtracted
            slope = (f_ahead - f_behind) / (2 * step)
            differences.append(_Difference(slope, rounding_error=1e-15 * np.abs(f_ahead) / step))
        return differences


def _disagrees(slope: Array, fine: _Difference, coarse: _Difference) -> bool:
    """Two step lengths show how far the differences themselves can be trusted."""
    size = np.nan_to_num(np.abs(fine.slope), posinf=0)
    tolerance = 1e-3 * size + 1e-6 * size.max(initial=0)
    truncation_error = 10 * abs(fine.slope - coarse.slope)
    allowed = tolerance + truncation_error + fine.rounding_error + 1e-9
    return bool((np.isfinite(slope) & (np.abs(slope - fine.slope) > allowed)).any())


class Derivative:
    """Directional derivatives of `outputs`, which messages call `subject`.

    A call finds the number of directions under `DIRECTIONS`, and each parameter's part of them
    under ("d", name). Those parts and the results are (..., directions × draws): a block of all
    the draws for each direction.
    """

    def __init__(
        self,
        keys: Mapping[Variable, Hashable],
        outputs: Sequence[Variable],
        parameters: Mapping[str, Variable],
        design: Collection[str],
        subject: str,
    ) -> None:
        self._differences = _CentralDifferences(Program(keys, outputs, design), list(parameters))
        self._automatic: _Automatic | None = None
        self._subject = f"The derivative of {subject[:1].lower()}{subject[1:]}"
        self._checks_left = CHECKED_CALLS
        if uses(outputs, *_ALWAYS_DIFFERENCED):
            return

        directions = {name: variable.type() for name, variable in parameters.items()}
        wrt = list(parameters.values())
        tangents = list(directions.values())
        try:
            with pytensor.config.change_flags(cxx=""):
                slopes = [_pushforward(output, wrt, tangents) for output in outputs]
        except Exception as error:  # one of PyTensor's gradients is missing or faulty
            if _has_black_box(outputs):
                raise UnsupportedModelError(
                    f"{subject} cannot be differentiated, so there is no Fisher information. Use "
                    f"the SIL or SEL loss. ({error})"
                ) from error
            log.info("%s is differenced, as PyTensor raised: %s", subject, error)
        else:
            self._automatic = _Automatic(keys, slopes, directions, design)

    def __call__(self, values: Values, _noise: object = None) -> list[Array]:
        if self._automatic and self._checks_left and is_checking():
            matches = self._matches_differences(self._automatic, values)
            record_verdict(self._subject, matches, "it had no finite value")
            if matches is not None:
                self._checks_left -= 1
            if matches is False:
                log.info("A derivative disagrees with differences, which take its place.")
                self._automatic = None
        if self._automatic is None:
            return [difference.slope for difference in self._differences(values)]

        slopes = self._automatic(values)
        if all(np.isfinite(slope.sum()) for slope in slopes):
            return slopes
        # The chain rule gives 0 × inf in a branch that is not taken, or at the edge of a power.
        return [
            np.where(np.isfinite(slope), slope, difference.slope)
            for slope, difference in zip(slopes, self._differences(values), strict=True)
        ]

    def _matches_differences(self, automatic: _Automatic, values: Values) -> bool | None:
        all_fine = self._differences(values)
        all_coarse = self._differences(values, 7 * _RELATIVE_STEP)
        verdict = None
        try:
            for slope, fine, coarse in zip(automatic(values), all_fine, all_coarse, strict=True):
                if _disagrees(slope, fine, coarse):
                    return False
                if np.isfinite(slope - fine.slope).any():
                    verdict = True
        except (ValueError, IndexError):  # it holds the declared number of runs
            return False
        return verdict


def _free_basis(draws: Array) -> Array:
    """(elements, directions), which span the space that `draws` (elements, draws) vary in."""
    n_elements, n_draws = draws.shape
    centred = draws - draws.mean(1, keepdims=True)
    sd = centred.std(1, keepdims=True)
    singular_values = np.linalg.svd(centred / np.where(sd > 0, sd, 1), compute_uv=False)
    rank = int((singular_values > 1e-9 * singular_values[0]).sum())
    is_random = sd.max() > 1e-14 * np.abs(draws).max()
    if is_random and rank < min(n_elements, n_draws - 1):
        return np.linalg.svd(centred, full_matrices=False)[0][:, :rank]
    return np.eye(n_elements)


def free_directions(draws: Values, count: int) -> tuple[Values, list[str]]:
    """One unit direction for each element of the variables, and the variable that it moves.

    A variable under a linear constraint (a simplex, a zero sum) moves only within it. That is
    seen from its `count` draws.
    """
    bases = {name: _free_basis(flatten(values, count)) for name, values in draws.items()}
    owners = [str(name) for name, basis in bases.items() for _ in basis.T]
    directions: Values = {}
    for name, basis in bases.items():
        block = np.zeros((len(basis), len(owners)))
        block[:, [owner == name for owner in owners]] = basis
        directions["d", name] = block.reshape(*draws[name].shape[:-1], -1)
    return directions, owners
