"""Read `truth=`: the values that data are simulated from, in one scenario or several."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.printing import str_for_dist
from pytensor.graph.traversal import ancestors

from pymc_ace.arguments import by_name
from pymc_ace.arrays import Array
from pymc_ace.errors import quoted
from pymc_ace.graph.nodes import Variable, is_a, is_random
from pymc_ace.model.binding import Binding, element_labels
from pymc_ace.model.read.alignment import aligned
from pymc_ace.model.read.dag import DAG, finite_array
from pymc_ace.model.scenario import Scenario, Setting

_MOST_SHOWN = 8  # elements, in a message


def as_scenarios(truth: Any) -> dict[Any, Mapping[str, Any]]:
    """From each scenario's label to its values."""
    if truth is None:
        return {0: {}}
    scenarios: dict[Any, Mapping[str, Any]]
    if isinstance(truth, pd.DataFrame):
        if not truth.index.is_unique:
            raise ValueError("The rows of `truth` need different labels. Call reset_index on it.")
        rows = truth.to_dict("index")
        # An empty cell leaves its variable out of that scenario.
        scenarios = {
            label: {name: value for name, value in row.items() if pd.isna(value) is not True}
            for label, row in rows.items()
        }
    elif isinstance(truth, Mapping):
        is_labelled = truth and all(isinstance(each, Mapping) for each in truth.values())
        scenarios = dict(truth) if is_labelled else {0: truth}
    else:
        scenarios = dict(enumerate(truth)) if isinstance(truth, list | tuple) else {}
    if not scenarios or not all(isinstance(each, Mapping) for each in scenarios.values()):
        raise TypeError(
            "`truth` must be a dict from a variable's name to its value or a .dist(). For several "
            f"scenarios, give a list of those, a dict of them, or a DataFrame; got {truth!r}."
        )
    return scenarios


def one_scenario(truth: Any) -> Mapping[str, Any]:
    first, *others = as_scenarios(truth).values()
    if others:
        raise ValueError("Only ace.power takes several scenarios. Give `truth` as one dict.")
    return first


def read_pilot(dag: DAG, pilot: Any) -> Any:
    if pilot is None:
        return None
    if not getattr(getattr(pilot, "posterior", pilot), "data_vars", None):
        raise TypeError(f"`pilot` must be what pm.sample returned; got {type(pilot).__name__}.")
    return dag.read_fit(pilot) if dag.read_fit else pilot


def _fixed(dag: DAG, name: str, value: Any, label: str, shape: tuple[int, ...]) -> Variable:
    if shape:
        value = aligned(dag, name, value, None, None, "`truth`")
    array = finite_array(value, label, "`truth`")
    if array.shape not in (shape, ()):
        raise ValueError(
            f"{label!r} in `truth` has shape {array.shape}, but needs {shape}. To try several "
            "values in ace.power, give a list with a dict for each."
        )
    is_whole = dag.is_discrete(name) and not (array % 1).any()
    return pt.constant(np.broadcast_to(array, shape).astype(int if is_whole else float))


def _drawn(dag: DAG, distribution: Variable, label: str, shape: tuple[int, ...]) -> Variable:
    is_dist = distribution.owner is not None and is_random(distribution.owner.op)
    if not is_dist or any(v.name in dag.order for v in ancestors([distribution])):
        raise ValueError(
            f"{label!r} in `truth` must be a value, or a .dist() that uses no variable of the "
            "model, such as pm.Normal.dist(0.5, 0.1)."
        )
    if distribution.type.ndim == 0 and shape:
        return change_dist_size(distribution, shape)
    if distribution.type.shape != shape:
        raise ValueError(
            f"{label!r} in `truth` has shape {distribution.type.shape}, but needs {shape}."
        )
    return distribution


def _in_words(label: str, value: Variable) -> str:
    if value.owner:
        return f"{label} ~ {str_for_dist(value).rpartition('~ ')[2]}"
    numbers = np.array2string(
        value.data, separator=", ", threshold=_MOST_SHOWN, formatter={"all": lambda x: f"{x:.6g}"}
    )
    return f"{label} = {' '.join(numbers.split())}"


def _element(binding: Binding, name: str, label: str) -> int:
    dag = binding.dag
    labels = element_labels(dag, name, dag.shapes[name])
    if label not in labels:
        raise ValueError(
            f"{label!r} in `truth` is not an element of {dag.shown(name)!r}. Those are: "
            f"{quoted(labels[:_MOST_SHOWN])}{', ...' if len(labels) > _MOST_SHOWN else ''}."
        )
    if dag.graphs[name].owner.op.ndim_supp or name in binding.model.latents:
        raise ValueError(f"{label!r} cannot be set by itself. Give all of {name!r} in `truth`.")
    return labels.index(label)


def _fixed_by(binding: Binding, deterministic: str, label: str, named: Collection[str]) -> str:
    """The one free variable of a Deterministic that the truth leaves open."""
    dag = binding.dag
    [graph] = binding.parameter_graphs([deterministic])
    parents = dag.parents([graph])
    left = [name for name in dag.free if name in parents and name not in named]
    if not left:
        raise ValueError(
            f"{label!r} in `truth` is a Deterministic, which the other entries fix already. Leave "
            "it out, or one of those."
        )
    if len(left) > 1:
        raise ValueError(
            f"{label!r} in `truth` is a Deterministic, which does not fix all that it is computed "
            f"from: {quoted(map(dag.shown, left))}. Name all but one of those in `truth` too."
        )
    ones = {name: np.ones((*dag.shapes[name], 1)) for name in dag.free}
    [value] = binding.model.program([graph])(binding.old_conditions().values | ones)
    if value.shape[:-1] != dag.shapes[left[0]] or dag.is_discrete(left[0]):
        raise ValueError(
            f"{label!r} in `truth` is a Deterministic, which does not fix all that it is computed "
            f"from: {dag.shown(left[0])!r}. Give the value of that."
        )
    return left[0]


def _setting(binding: Binding, label: str, given: Any, named: Collection[str]) -> Setting:
    """`named` are the variables that the other settings fix."""
    dag = binding.dag
    name = dag.aliases.get(label, label)
    stem, _, _ = label.partition("[")
    base = dag.aliases.get(stem, stem)
    element = None
    through = None
    if name in dag.deterministics:
        through = name
        name = _fixed_by(binding, through, label, named)
    elif name not in dag.free and base in dag.free:
        name = base
        element = _element(binding, name, label)
    elif name not in dag.free:
        raise ValueError(
            f"{label!r} in `truth` is not a parameter of the model. Those are: "
            f"{quoted(map(dag.shown, dag.free))}."
        )

    shape = () if element is not None else binding.model.inputs.shape(name, binding.n_runs)
    if isinstance(given, pt.TensorVariable):
        value = _drawn(dag, given, label, shape)
    else:
        value = _fixed(dag, through or name, given, label, shape)
    text = _in_words(label, value)
    return Setting(
        variable=name, value=value, element=element, through=through, label=label, text=text
    )


def _with_whole_variables(dag: DAG, settings: Sequence[Setting]) -> list[Setting]:
    """A variable whose elements are all set is set in full, and needs no other source."""
    merged = list(settings)
    for name in dict.fromkeys(each.variable for each in settings):
        parts = [each for each in settings if each.variable == name and each.element is not None]
        if len(parts) < np.prod(dag.shapes[name]):
            continue
        parts.sort(key=attrgetter("element"))
        value = pt.stack([part.value for part in parts]).reshape(dag.shapes[name])
        text = ", ".join(part.text for part in parts)
        merged = [each for each in merged if each.variable != name]
        merged.append(Setting(variable=name, value=value, label=dag.shown(name), text=text))
    return merged


def _cholesky_settings(dag: DAG, given: dict[str, Any]) -> Iterator[Setting]:
    """Users know `pm.LKJCholeskyCov` by its sds and correlations, which are taken from `given`."""
    for name in dag.free:
        labels = (f"{name}_stds", f"{name}_corr")
        is_covariance = is_a(dag.graphs[name].owner.op, "_LKJCholeskyCovRV")
        if not is_covariance or name in given or given.keys().isdisjoint(labels):
            continue
        if not given.keys() >= set(labels):
            raise ValueError(f"`truth` needs both of {quoted(labels)}, which fix {name!r}.")
        sds, correlations = (finite_array(given.pop(label), label, "`truth`") for label in labels)
        packed = _packed_cholesky(sds, correlations, dag.shapes[name][0], labels)
        texts = map(_in_words, labels, map(pt.constant, (sds, correlations)))
        yield Setting(variable=name, value=pt.constant(packed), label=name, text=", ".join(texts))


def _packed_cholesky(sds: Array, correlations: Array, length: int, labels: Sequence[str]) -> Array:
    """One number stands for every sd, or for every correlation."""
    count = int(np.sqrt(2 * length))  # the length is count (count + 1) / 2
    if correlations.ndim == 0:
        correlations = np.where(np.eye(count), 1.0, correlations)
    if sds.shape not in ((), (count,)) or (sds < 0).any():
        raise ValueError(f"{labels[0]!r} in `truth` must be {count} standard deviations.")
    is_valid = (
        correlations.shape == (count, count)
        and np.allclose(correlations, correlations.T)
        and np.allclose(correlations.diagonal(), 1)
        and np.linalg.eigvalsh(correlations).min() > 0
    )
    if not is_valid:
        raise ValueError(
            f"{labels[1]!r} in `truth` must be a positive definite {count} by {count} correlation "
            "matrix, or one correlation for all pairs."
        )
    factor = sds.reshape(-1, 1) * np.linalg.cholesky(correlations)
    return factor[np.tril_indices(count)]


def read_scenario(binding: Binding, truth: Mapping[str, Any], pilot: Any) -> Scenario:
    dag = binding.dag
    given = {str(label): value for label, value in by_name(truth, "`truth`").items()}
    settings = list(_cholesky_settings(dag, given))
    # No response depends on a variable that has been left out of the model.
    idle = {rv.name for rv in dag.model.free_RVs} - set(dag.free)
    deterministics = [
        label for label in given if dag.aliases.get(label, label) in dag.deterministics
    ]
    for label in [*(label for label in given if label not in deterministics), *deterministics]:
        if label not in idle:
            settings.append(_setting(binding, label, given[label], Scenario(settings).named))
            settings = _with_whole_variables(dag, settings)
    return Scenario(settings, pilot)
