"""Leave out the variables that no response depends on, such as a prediction by `gp.conditional`.

No experiment teaches more with them than without, so they must not stand in the way of one.
"""

import math
from collections.abc import Collection
from typing import Any

from pymc_ace.errors import UnsupportedModelError
from pymc_ace.graph.base_normals import BaseNormals
from pymc_ace.graph.program import Program
from pymc_ace.model.priors.declared import declared_prior, refuse_improper
from pymc_ace.model.priors.posterior import holds
from pymc_ace.model.priors.transforms import refuse_restricted
from pymc_ace.model.read.dag import DAG
from pymc_ace.model.read.runs import run_dimension


def _has_sampler(dag: DAG, name: str, is_per_run: bool) -> bool:
    needed = {name, *dag.sources([name], by_shape=True)}
    lineage = [other for other in dag.order if other in needed]
    values = dict(dag.old_values)
    try:
        if is_per_run:  # its parents' own priors may give way to a posterior
            refuse_improper(dag, name)
            refuse_restricted(dag, name)
            for other in lineage:
                noise = BaseNormals(shapes_only=other != name)
                [values[other]] = Program(dag.keys, [dag.graphs[other]])(values, noise)
        else:
            declared_prior(dag, dag.keys, lineage, values, {}, {})
    except (UnsupportedModelError, NotImplementedError):
        return False
    return True


def _is_conditional_process(dag: DAG, name: str, design: Collection[str]) -> bool:
    """Such a variable is given the old runs alone, and would learn nothing from new ones."""
    is_joint = getattr(dag.graphs[name].owner.op, "ndim_supp", 0) > 0
    return is_joint and not dag.sources([name]).isdisjoint(design)


def _can_be_drawn(dag: DAG, name: str, design: Collection[str], posterior: Any) -> bool:
    if _is_conditional_process(dag, name, design):
        return False
    if posterior is not None and holds(posterior, name):
        return True
    driven = dag.driven_by(design)
    count, dim = run_dimension(dag, design, driven, posterior is not None)
    is_per_run = count in dag.shapes[name] or (dim and dim in dag.dims.get(name, ()))
    needs_runs = not dag.sources([name]).isdisjoint([*design, *dag.responses])
    if not is_per_run and (needs_runs or posterior is not None):
        return False
    is_weighted = name in dag.parents(dag.potentials.values())
    return not is_weighted and _has_sampler(dag, name, bool(is_per_run))


def _size(dag: DAG, names: Collection[str]) -> int:
    return sum(math.prod(dag.shapes[name]) for name in names)


def without_idle_variables(
    dag: DAG, design: Collection[str], posterior: Any, wanted: Collection[str] | None, most: int
) -> DAG:
    """Keep those `wanted`. If any may be, keep what can be drawn, up to `most` elements."""
    named = [name for name in wanted or () if name in dag.graphs]
    reached = dag.sources(dag.responses, by_shape=True)
    for name in set(dag.free) & {*named, *dag.sources(named)} - reached:
        if posterior is not None and _is_conditional_process(dag, name, design):
            raise UnsupportedModelError(
                f"{name!r} is conditioned on the old runs alone, so new ones would seem to teach "
                "nothing about it. For what they leave unknown of a process, use ace.SEL(at=...)."
            )
    needed = reached | {*named, *dag.sources(named, by_shape=True)}
    idle = [name for name in dag.free if name not in needed]
    if wanted is not None:
        return dag.without(idle)
    dag = dag.without([name for name in idle if not _can_be_drawn(dag, name, design, posterior)])
    idle = [name for name in idle if name in dag.free]
    if _size(dag, needed.intersection(dag.free)) <= most:
        for name in sorted(idle, key=lambda name: -_size(dag, [name])):
            if _size(dag, dag.free) > most:
                dag = dag.without([name])
    return dag
