"""Read a loss's `at`: a design, a table or a space."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_ace.arguments import by_name
from pymc_ace.model.design_model import DesignModel
from pymc_ace.model.points import Points
from pymc_ace.model.read.given import by_label
from pymc_ace.space.domains import Integers, Levels, Simplex
from pymc_ace.space.indexing import Layout
from pymc_ace.space.parse import read_space
from pymc_ace.space.space import Space
from pymc_ace.tables.read import read_points

_POINTS = 256  # Sobol points: more would fill the space better, and slow every estimate


def _layout(model: DesignModel, name: str, n_runs: int) -> Layout:
    layout = Layout(model.inputs.shape(name, n_runs), model.runs.axes.get(name))
    columns = model.dag.labels(name, layout.column_axis) if len(layout.shape) > 1 else None
    return replace(
        layout,
        columns=columns,
        is_count=name in model.inputs.whole,
        categories=model.dag.categories.get(name),
    )


def _with_aligned_bounds(model: DesignModel, name: str, domain: Any, n_runs: int) -> Any:
    def bound(value: Any) -> Any:
        return by_label(model.inputs, name, value, "`space`", model.inputs.run_labels(n_runs))

    if isinstance(domain, Integers | Simplex):
        return replace(domain, lower=bound(domain.lower), upper=bound(domain.upper))
    return type(domain)(map(bound, domain)) if type(domain) in (tuple, list) else domain


def space_of(model: DesignModel, domains: Mapping[str, Any], n_runs: int) -> Space:
    """The space of `n_runs` runs of the model."""
    return read_space(
        {name: _with_aligned_bounds(model, name, own, n_runs) for name, own in domains.items()},
        {name: _layout(model, name, n_runs) for name in domains},
    )


def _is_domain(value: Any) -> bool:
    is_range = isinstance(value, tuple) and len(value) == 2
    if is_range and all(isinstance(end, str) for end in value):
        return False
    return is_range or isinstance(value, Levels | Integers | Simplex | Mapping)


def _filled(model: DesignModel, at: dict[str, Any]) -> Points:
    domains = {}
    held = {}
    for name, value in at.items():
        if _is_domain(value):
            domains[name] = value
        elif np.ndim(value) == 0 or name not in model.runs.axes:
            held[name] = value
        else:
            raise ValueError(
                f"`at` gives some inputs a range, but lists points for {name!r}. Give it a range "
                "too, or ace.Levels([...]) or one value; or list the points of every input."
            )
    runs = model.runs
    is_one_design = runs.resizable and set(domains) <= set(runs.axes) and not model.inputs.dates
    space = space_of(model, domains, _POINTS if is_one_design else runs.count)
    return Points([design | held for design in space.space_filling(_POINTS)], fill_a_space=True)


def as_points(at: Any, model: DesignModel, data: dict[str, Any]) -> Points:
    if isinstance(at, pd.DataFrame):
        return Points([read_points(at, model, data)])
    given = by_name(getattr(at, "design", at), "`at`")
    if not given:
        raise ValueError("There are no inputs in `at`. Map pm.Data names to their values.")
    model.dag.check_data_names(given, "`at`")
    return _filled(model, given) if any(map(_is_domain, given.values())) else Points([given])
