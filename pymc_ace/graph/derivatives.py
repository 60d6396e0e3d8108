"""Derivatives with respect to the parameters as declared, by automatic differentiation."""

from collections.abc import Collection, Hashable, Mapping, Sequence

import numpy as np
import pytensor
from pytensor import gradient
from pytensor.graph.traversal import ancestors, toposort

from pymc_ace.arrays import Array, flatten
from pymc_ace.errors import UnsupportedModelError
from pymc_ace.graph.agreement import CHECKED_CALLS, is_checking, log, note
from pymc_ace.graph.draws import Values, tile_draws
from pymc_ace.graph.memo import Memo
from pymc_ace.graph.nodes import Variable, is_a, is_array, is_discrete, uses
from pymc_ace.graph.program import Program

DIRECTIONS = ("number of directions",)
_STEP = 1e-5  # near the cube root of the rounding error, which suits a central difference


def _pushforward(output: Variable, wrt: list[Variable], tangents: list[Variable]) -> Variable:
    """Two reverse passes. PyTensor's own drops terms where two gradients are one variable."""
    lenient = {"disconnected_inputs": "ignore", "return_disconnected": "zero"}
    seed = output.zeros_like(dtype="float64")
    pulled = gradient.grad(None, wrt, known_grads={output.copy(): seed}, **lenient)
    known = {part.copy(): tangent for part, tangent in zip(pulled, tangents, strict=True)}
    return gradient.grad(None, seed, known_grads=known, **lenient)


def _has_black_box(outputs: Sequence[Variable]) -> bool:
    """Differences of a user's own operation may be noise."""
    ops = (variable.owner.op for variable in ancestors(outputs) if variable.owner)
    known = ("pytensor.", "pymc.")
    return any(
        is_a(op, "FromFunctionOp") or not type(op).__module__.startswith(known) for op in ops
    )


class Derivative:
    """Directional derivatives of `outputs`. A call finds each direction under ("d", name)."""

    def __init__(
        self,
        keys: Mapping[Variable, Hashable],
        outputs: Sequence[Variable],
        parameters: Mapping[str, Variable],
        design: Collection[str],
        subject: str,
    ) -> None:
        self._values = Program(keys, outputs, design)
        self._names = list(parameters)
        self._subject = f"The derivative of {subject[:1].lower()}{subject[1:]}"
        self._slopes: Program | None = None
        self._checks_left, self._memo = CHECKED_CALLS, Memo()
        # PyTensor 2 gets a scan's derivative wrong; for the others it has none, or a slow one.
        if uses(outputs, "Scan", "Prod", "DifferentialEquation", "Expm"):
            return
        directions = {name: variable.type() for name, variable in parameters.items()}
        wrt, tangents = list(parameters.values()), list(directions.values())
        try:
            with pytensor.config.change_flags(cxx=""):
                slopes = [
                    output.zeros_like()
                    if is_discrete(output)
                    else _pushforward(output, wrt, tangents)
                    for output in outputs
                ]
        except Exception as error:  # one of PyTensor's gradients is missing or faulty
            if _has_black_box(outputs):
                raise UnsupportedModelError(
                    f"{subject} cannot be differentiated, so there is no Fisher information. Use "
                    f"the SIL or SEL loss. ({error})"
                ) from error
            log.info("%s is differenced, as PyTensor raised: %s", subject, error)
            return
        # What does not depend on the direction is computed once, not once for each direction.
        moving = set(tangents)
        shared = dict.fromkeys(slopes)
        for node in toposort(slopes, blockers=list(keys)):
            if not moving.isdisjoint(node.inputs):
                moving.update(node.outputs)
                shared |= dict.fromkeys(node.inputs)
        fixed = [v for v in shared if v not in moving and is_array(v) and (v.owner or v in keys)]
        self._fixed = Program(keys, fixed, design)
        inputs: dict[Variable, Hashable] = {v: k for k, v in enumerate(fixed)}
        inputs |= {tangent: ("d", name) for name, tangent in directions.items()}
        self._slopes = Program(inputs, slopes)

    def __call__(self, values: Values, _noise: object = None) -> list[Array]:
        """Outputs and directions have one block of draws for each of `values[DIRECTIONS]`."""
        if self._slopes is None:
            return self._differences(values)[0]
        if self._checks_left and is_checking():
            matches = self._matches_differences(values)
            note(self._subject, matches, "it had no finite value")
            if matches is not None:
                self._checks_left -= 1
            if matches is False:
                log.info("A derivative disagrees with differences, which take its place.")
                self._slopes = None
                return self._differences(values)[0]
        slopes = self._automatic(values)
        if all(np.isfinite(slope.sum()) for slope in slopes):
            return slopes
        # The chain rule gives 0 × inf in a branch that is not taken, or at the edge of a power.
        return [
            np.where(np.isfinite(slope), slope, difference)
            for slope, difference in zip(slopes, self._differences(values)[0], strict=True)
        ]

    def _automatic(self, values: Values) -> list[Array]:
        assert self._slopes is not None
        fixed: Values = dict(enumerate(self._fixed(values)))
        return self._slopes(values | tile_draws(fixed, values[DIRECTIONS]))

    def _matches_differences(self, values: Values) -> bool | None:
        """Two step lengths show how far the differences themselves can be trusted."""
        fine, rounding = self._differences(values)
        coarse, _ = self._differences(values, 7 * _STEP)
        verdict = None
        try:
            each = zip(self._automatic(values), fine, coarse, rounding, strict=True)
            for slope, first, second, noise in each:
                size = np.nan_to_num(np.abs(first), posinf=0)
                allowed = (
                    1e-3 * size + 1e-6 * size.max(initial=0) + 10 * abs(first - second) + noise
                )
                if (np.isfinite(slope) & (np.abs(slope - first) > allowed + 1e-9)).any():
                    return False
                if np.isfinite(slope - first).any():
                    verdict = True
        except (ValueError, IndexError):  # it holds the declared number of runs
            return False
        return verdict

    def _differences(self, values: Values, share: float = _STEP) -> tuple[list[Array], list[Array]]:
        """Central differences, with steps in proportion to the parameter, and their rounding."""
        count = values[DIRECTIONS]
        tiled = values | tile_draws({k: v for k, v in values.items() if isinstance(k, str)}, count)

        def ends() -> tuple[Array, list[Values]]:
            moved = [flatten(np.abs(tiled[n] * values["d", n])).sum(0) for n in self._names]
            size = np.sum(moved, axis=0).reshape(count, -1)
            size = np.maximum(size, 1e-3 * np.median(size, axis=1, keepdims=True)).ravel()
            step = share * np.where(size > 0, size, 1)
            return step, [
                {n: tiled[n] + h * values["d", n] for n in self._names} for h in (step, -step)
            ]

        # The same arrays for every design let the program reuse what no design affects.
        given = [values[key] for n in self._names for key in (n, ("d", n))]
        step, points = self._memo.get([*given, np.array([share])], ends)
        ahead, behind = (self._values(tiled | point) for point in points)
        slopes = [(up * 1.0 - down) / (2 * step) for up, down in zip(ahead, behind, strict=True)]
        return slopes, [1e-15 * np.abs(up * 1.0) / step for up in ahead]


def free_directions(draws: Values, count: int) -> tuple[Values, list[str]]:
    """One unit direction for each element of the variables, and the variable that it moves.

    A variable under a linear constraint (a simplex, a zero sum) moves only within it.
    """
    bases = {}
    for name, values in draws.items():
        rows = flatten(values, count)
        centred = rows - rows.mean(1, keepdims=True)
        spread = centred.std(1, keepdims=True)
        strengths = np.linalg.svd(centred / np.where(spread > 0, spread, 1), compute_uv=False)
        rank = int((strengths > 1e-9 * strengths[0]).sum())
        constrained = spread.max() > 1e-14 * np.abs(rows).max() and rank < min(len(rows), count - 1)
        bases[name] = (
            np.linalg.svd(centred, full_matrices=False)[0][:, :rank]
            if constrained
            else np.eye(len(rows))
        )
    owners = [str(name) for name, basis in bases.items() for _ in basis.T]
    directions: Values = {}
    for name, basis in bases.items():
        block = np.zeros((len(basis), len(owners)))
        block[:, [owner == name for owner in owners]] = basis
        directions["d", name] = block.reshape(*draws[name].shape[:-1], -1)
    return directions, owners
