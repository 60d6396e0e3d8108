"""Settings that the user gives, as `start` or `fixed`: check them, and hold runs at them."""

from dataclasses import replace

import numpy as np

from pymc_ace.arrays import Array, Design
from pymc_ace.space.space import Space
from pymc_ace.space.totals import narrowed, onto_simplex, rounded_to_total

# A value may miss the space by this share of its range or of itself, as single precision does.
_RELATIVE_TOLERANCE = 1e-6


def checked_point(space: Space, x: Array, role: str, among: Array | None = None) -> Array:
    """`x` with rounding errors removed, or an error that names a coordinate outside the box.

    Only the coordinates `among` are checked, by default all. `role` names the user's argument.
    """
    if among is None:
        among = np.arange(space.size)
    near = space.nearest(x)
    tolerance = np.maximum(_RELATIVE_TOLERANCE * np.maximum(space.width, np.abs(x)), 1e-12)
    faulty = np.intersect1d(np.flatnonzero(np.abs(near - x) > tolerance), among)
    if len(faulty):
        # One part beyond its bounds puts its whole mixture out, so that part is the one to name.
        is_beyond = np.abs(np.clip(x, space.lower, space.upper) - x) > 1e-9
        i = int(faulty[is_beyond[faulty].argmax()])
        raise ValueError(
            f"In {role}, {space.describe(i)} = {x[i]:g} {_fault(space, x, i, is_beyond[i])}. "
            "Change it, or widen the space."
        )
    for group in space.without_repeats:
        checked = group if len(among) == space.size else np.intersect1d(group, among)
        _, first_uses = np.unique(near[checked], return_index=True)
        repeats = np.delete(checked, first_uses)
        if len(repeats):
            i = repeats[0]
            raise ValueError(
                f"In {role}, {space.describe(i)} = {x[i]:g} is used twice. Change it, or drop "
                "`replace=False`."
            )
    return near


def _fault(space: Space, x: Array, i: int, is_beyond_bounds: bool) -> str:
    if space.levels[i] is not None and space.is_discrete[i]:
        levels = np.array2string(space.levels[i], separator=", ", threshold=20)
        return f"is not one of its levels {levels}"
    if is_beyond_bounds:
        return f"is outside its bounds ({space.lower[i]:g}, {space.upper[i]:g})"
    is_fractional = space.is_whole[i] and x[i] % 1
    if i in space.mixture_of and not is_fractional:
        found = x[space.mixture_of[i]].sum()
        return f"is in a mixture that sums to {found:.9g}, not {space.total[i]:g}"
    return "is not a whole number"


def with_fixed(space: Space, leading: Design) -> Space:
    """The space in which the first entries of each input are held at `leading`."""
    x, held = _point_with(space, leading)
    checked_point(space, x, "`fixed`", among=held)

    lower = space.lower.copy()
    upper = space.upper.copy()
    lower[held] = upper[held] = np.clip(x[held], space.lower[held], space.upper[held])
    for rows in space.mixtures:
        is_held = np.isin(rows, held)
        partly_held = rows[is_held.any(1) & ~is_held.all(1)]
        lower[partly_held], upper[partly_held] = narrowed(
            lower[partly_held], upper[partly_held], space.total[partly_held[:, :1]]
        )
    is_discrete = space.is_discrete.copy()
    is_discrete[held] = False
    return replace(space, lower=lower, upper=upper, is_discrete=is_discrete)


def _point_with(space: Space, leading: Design) -> tuple[Array, Array]:
    """A point that has the `leading` entries and is otherwise in the box, and their coordinates."""
    x = space.nearest(space.lower)
    pieces = []
    for name, values in leading.items():
        index = space.indices[name]
        if index.ndim:
            axis = space.layouts[name].run_axis or 0
            index = index.take(range(values.shape[axis]), axis)
        x[index] = values
        pieces.append(index.ravel())
    held = np.concatenate(pieces)

    for rows in space.mixtures:  # the free parts make up what the held ones leave
        is_free = ~np.isin(rows, held)
        lower = np.where(is_free, space.lower[rows], x[rows])
        upper = np.where(is_free, space.upper[rows], x[rows])
        x[rows] = onto_simplex(x[rows], lower, upper, space.total[rows[:, :1]])
        if space.is_whole[rows].all():
            x[rows] = np.where(is_free, rounded_to_total(x[rows]), x[rows])
    return x, held
