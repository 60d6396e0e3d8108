"""Plot the loss along one coordinate of a design."""

from collections.abc import Mapping
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_ace.api.designs import DesignReader
from pymc_ace.api.specification import specify
from pymc_ace.api.study import Study
from pymc_ace.arguments import as_seed, by_name, warn_of
from pymc_ace.categories import Categories, as_shown, is_label
from pymc_ace.errors import quoted
from pymc_ace.losses.base import Loss
from pymc_ace.plots.profile import Profile, draw_profile
from pymc_ace.processes import single_blas_thread
from pymc_ace.studies.profile import losses_along
from pymc_ace.studies.specification import Specification

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _locate(spec: Specification, coordinate: Any) -> tuple[int, str]:
    """The coordinate's place in the search's vector, and its name for the axis."""
    key, *position = coordinate if isinstance(coordinate, tuple) and coordinate else [coordinate]
    name = str(getattr(key, "name", key))
    if name not in spec.space.indices:
        raise ValueError(
            f"`coordinate` must begin with an input in `space` "
            f"({quoted(spec.space.indices)}), as in ('x', 0); got {coordinate!r}."
        )
    index = spec.space.indices[name]
    if len(position) != index.ndim:
        raise ValueError(
            f"{name!r} has shape {index.shape}, so `coordinate` must look like "
            f"{(name, *[0] * index.ndim)}; got {coordinate!r}."
        )
    places = []
    shown = []
    for axis, (item, length) in enumerate(zip(position, index.shape, strict=True)):
        labels = list(spec.binding.dag.labels(name, axis) or ())
        labels = labels if len(labels) == length and is_label(labels[0]) else []
        if isinstance(item, Integral) and -length <= int(item) < length:
            places.append(int(item) % length)
        elif (place := Categories.of_indices(labels).position(item)) is not None:
            places.append(place)
        else:
            raise ValueError(
                f"{item!r} in `coordinate` is not on axis {axis} of {name!r}. Give a position "
                f"from 0 to {length - 1}{f', or one of {quoted(labels)}' if labels else ''}."
            )
        shown.append(str(labels[places[-1]] if labels else places[-1]))
    return int(index[tuple(places)]), f"{name}[{', '.join(shown)}]" if shown else name


def _profile(spec: Specification, coordinate: Any, seed: int) -> Profile:
    space = spec.space
    loss = spec.loss
    x = spec.feasible
    at, label = _locate(spec, coordinate)
    if not space.width[at]:
        raise ValueError(f"`space` holds {label} at {x[at]:g}. Give it a range to move in.")
    settings, losses = losses_along(loss, space, x, at, seed)
    current = int(np.searchsorted(settings, x[at]))
    name = next(name for name, index in space.indices.items() if at in index)
    categories = spec.binding.dag.categories.get(name) if spec.in_labels else None
    is_discrete = space.is_discrete[at]
    return Profile(label, settings, losses, current, is_discrete, loss.name, loss.unit, categories)


def plot_profile(
    design: Any,
    coordinate: str | tuple[Any, ...],
    *,
    space: Mapping[str, Any],
    loss: Loss | str = "sil",
    data: Mapping[str, Any] | None = None,
    posterior: Any = None,
    model: Any = None,
    random_seed: Any = None,
    ax: Any = None,
) -> "Axes":
    """Draw the loss as one setting moves over its range and the rest of the design stays put.

    The points are estimates on common draws, and the curve is their Gaussian-process emulator.

    Parameters
    ----------
    design
        A dict from `pm.Data` name to array, a run sheet, or a `Result`.
    coordinate
        An input's name and then a position on each of its axes: ``("dose", 0)`` is the first run's
        dose, and ``("X", 2, "time")`` the third run's entry in the column labelled ``"time"``.
    space
        As in `optimize`.
    loss, data, posterior, model, random_seed
        As in `evaluate`.
    ax
        Default: a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import numpy as np, pymc as pm
    >>> with pm.Model():
    ...     x = pm.Data("x", np.zeros(2))
    ...     y = pm.Normal("y", pm.Normal("slope") * x, 1.0, observed=np.zeros(2))
    ...     ax = plot_profile({"x": [1, 0.5]}, ("x", 1), space={"x": (-1, 1)}, random_seed=1)
    >>> ax.get_xlabel()
    'x[1]'
    """
    seed = as_seed(random_seed)
    domains = by_name(space, "`space`")
    study = Study(model=model, data=data, posterior=posterior, others=[loss, design, domains])
    given = DesignReader(study, loss).read(design, "the design")
    # Inputs outside the space, such as a run sheet's blocks, stay as the design has them.
    arrays = as_shown(given.data | given.examples[0], given.dag.categories)
    with single_blas_thread(), np.errstate(all="ignore"):
        spec = specify(
            domains,
            loss,
            n_runs=given.n_runs,
            data={name: values for name, values in arrays.items() if name not in domains},
            posterior=posterior,
            start={name: arrays[name] for name in given.examples[0] if name in domains},
            model=model,
            start_role="the design",
        )
        profile = _profile(spec, coordinate, seed)
    loss_notes = spec.loss.doubts + spec.loss.remarks
    warn_of([*loss_notes, *spec.space.notes, *given.remarks])
    return draw_profile(profile, ax)
