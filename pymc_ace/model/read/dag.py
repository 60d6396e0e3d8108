"""Read a PyMC model into one small graph for each variable, leaving the model untouched."""

import copy
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from pymc_ace.arrays import Array
from pymc_ace.categories import Categories, as_cells, holds_labels
from pymc_ace.errors import UnsupportedModelError, quoted
from pymc_ace.graph.base_normals import BaseNormals
from pymc_ace.graph.draws import Values, shared_by_all
from pymc_ace.graph.nodes import Variable, is_a, is_discrete, is_random, value_sources
from pymc_ace.graph.program import Program
from pymc_ace.graph.simulators import SimulatorError
from pymc_ace.model.checks.package_check import NewRuns
from pymc_ace.model.read.labels import index_categories
from pymc_ace.model.responses.missing import restore_imputed

_RELAYS = ("Cast", "DimShuffle", "Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1")


class DAG:
    """The variables of a model, each defined in terms of placeholders for its parents.

    If it `is_frame`, its inputs are the columns of a data frame, with the given `categories`. A
    variable that shares a column's name goes by its entry in `aliases`.
    """

    def __init__(
        self,
        model: Any,
        categories: Mapping[str, Categories] | None = None,
        aliases: Mapping[str, str] | None = None,
        is_frame: bool = False,
    ) -> None:
        self.model = model
        self.aliases = dict(aliases or {})
        self.is_frame = is_frame
        self.remarks: list[str] = []
        self.outcomes: dict[str, Categories] = {}  # of the responses that users know by labels
        self.check_new_runs: Callable[[NewRuns], None] | None = None  # set by a front end
        self.date_rules: dict[str, Sequence[Any]] = {}  # how a front end's inputs follow the dates
        self.summarised_anew: set[str] = set()  # inputs that it rescales when runs are added
        self.read_fit: Callable[[Any], Any] | None = None  # puts a front end's fit in our terms
        self.factors: list[str] = []  # a frame's columns that say which group a run is in
        self.uncentred: set[str] = set()  # intercepts, whose priors only seem to follow the slopes
        self.of_new_groups: set[str] = set()  # variables that `sizes=` has given other elements
        self._refuse_unreadable()
        self.data: dict[str, Variable] = {
            name: v for name, v in model.named_vars.items() if hasattr(v, "get_value")
        }
        self.old_values: Values = {
            name: shared_by_all(variable.get_value()) for name, variable in self.data.items()
        }
        self.dims: dict[str, Sequence[str | None]] = dict(model.named_vars_to_dims)
        self.observed_data = {
            source.name
            for rv in model.observed_RVs
            for source in value_sources([model.rvs_to_values[rv]])
            if source.name in self.data
        }

        restored = restore_imputed(model)
        parts = {part for name in restored for part in (f"{name}_observed", f"{name}_unobserved")}
        random = {rv.name for rv in model.basic_RVs} - parts | set(restored)
        # Variables are registered after their parents, so this order is topological.
        self.order = [name for name in model.named_vars if name in random]
        observed = {rv.name for rv in model.observed_RVs} | set(restored)
        self.responses = [name for name in self.order if name in observed]
        self.free = [name for name in self.order if name not in observed]
        self.deterministics = [v.name for v in model.deterministics if v.name not in restored]

        self.placeholders = {name: model[name].type(name=name) for name in self.order}
        self.keys: dict[Variable, Hashable] = {
            v: name for name, v in {**self.data, **self.placeholders}.items()
        }
        self.graphs = {
            name: self._with_placeholders(restored.get(name, model[name]))
            for name in self.order + self.deterministics
        }
        self.potentials = {v.name: self._with_placeholders(v) for v in model.potentials}
        self.shapes: dict[str, tuple[int, ...]] = {}
        try:
            self.shapes = self.shapes_under(self.programs(self.keys), self.old_values)
        except UnsupportedModelError:  # the fault may lie where no response depends on it
            self._drop(set(self.free) - self.sources(self.responses, by_shape=True))
            self.shapes = self.shapes_under(self.programs(self.keys), self.old_values)
        if categories is None:
            categories = index_categories(self.graphs.values(), self.data, self.dims, model.coords)
        self.categories = dict(categories)

    def _refuse_unreadable(self) -> None:
        if not self.model.observed_RVs:
            raise UnsupportedModelError(
                "The model has no observed variable, so an experiment would measure nothing. "
                "Give the response `observed=`; any placeholder values will do. A pm.Potential "
                "cannot be simulated, so write censoring with pm.Censored, and any other "
                "likelihood with pm.CustomDist."
            )
        for rv in self.model.observed_RVs:
            if is_a(rv.owner.op, "MinibatchRandomVariable"):
                raise UnsupportedModelError(
                    f"{rv.name!r} has no exact likelihood, as it is scaled by `total_size=`. "
                    "Declare it without that."
                )

    def _with_placeholders(self, variable: Variable) -> Variable:
        swaps = {self.model[name]: p for name, p in self.placeholders.items()}
        swaps.pop(variable, None)
        return clone_replace(variable, swaps)

    def programs(self, keys: Mapping[Variable, Hashable]) -> dict[str, Program]:
        return {name: Program(keys, [self.graphs[name]]) for name in self.order}

    def shapes_under(
        self, programs: Mapping[str, Program], inputs: Values
    ) -> dict[str, tuple[int, ...]]:
        values = dict(inputs)
        for name, program in programs.items():
            try:
                [values[name]] = program(values, BaseNormals(shapes_only=True))
            except UnsupportedModelError:
                raise
            except SimulatorError as error:
                raise UnsupportedModelError(
                    f"The sampler of {name!r} {error}. That was at the priors' medians, and at the "
                    "values that the model holds. It is called with `rng`, then each parameter as "
                    "an array, of which `.item()` makes a number, and then `size`."
                ) from error
            except (ValueError, IndexError) as error:
                used = sorted(self.parents([self.graphs[name]]) & set(self.data))
                shapes = ", ".join(f"{n!r} {self.old_value(n).shape}" for n in used)
                raise UnsupportedModelError(
                    f"{name!r} does not fit the pm.Data as they now stand ({shapes or 'none'}): "
                    f"{error}. If pm.do or pm.set_data resized some, resize the observed values "
                    "and coords too, or pass the original model: a design may have any length."
                ) from error
        return {str(name): value.shape[:-1] for name, value in values.items()}

    def parents(self, graphs: Iterable[Variable], by_shape: bool = False) -> set[str]:
        """The data and random variables whose values, or even shapes, `graphs` use directly."""
        used = ancestors(list(graphs)) if by_shape else value_sources(graphs)
        return {str(self.keys[v]) for v in used if v in self.keys}

    def sources(self, names: Collection[str], by_shape: bool = False) -> set[str]:
        """The data and random variables that reach `names`, however indirectly."""
        found = self.parents((self.graphs[name] for name in names), by_shape)
        for name in reversed(self.order):
            if name in found:
                found |= self.parents([self.graphs[name]], by_shape)
        return found

    def driven_by(self, design: Collection[str]) -> list[str]:
        """The responses that depend on some design input. An empty design measures them all."""
        return [r for r in self.responses if not design or not self.sources([r]).isdisjoint(design)]

    def without(self, names: Collection[str]) -> "DAG":
        """The model less these random variables, and less all that is computed from them."""
        dag = copy.copy(self)
        dag._drop(names)
        return dag

    def _drop(self, names: Collection[str]) -> None:
        if not names:
            return
        gone = set(names)
        for name in (*self.order, *self.deterministics):
            if not gone.isdisjoint(self.parents([self.graphs[name]], by_shape=True)):
                gone.add(name)
        order = [name for name in self.order if name not in gone]
        self.potentials = {
            name: graph for name, graph in self.potentials.items() if self._weighs(graph, order)
        }
        self.order = order
        self.free = [name for name in self.free if name not in gone]
        self.responses = [name for name in self.responses if name not in gone]
        self.deterministics = [name for name in self.deterministics if name not in gone]
        self.graphs = {name: graph for name, graph in self.graphs.items() if name not in gone}
        self.placeholders = {name: self.placeholders[name] for name in order}
        self.shapes = {name: shape for name, shape in self.shapes.items() if name not in gone}

    def _weighs(self, potential: Variable, names: Collection[str]) -> bool:
        """Whether a Potential changes the distribution of any of `names`."""
        parents = self.parents([potential])
        return not (parents | self.sources(parents & set(self.graphs))).isdisjoint(names)

    def is_discrete(self, name: str) -> bool:
        return is_discrete(self.graphs[name])

    def labels(self, name: str, axis: int) -> tuple[Any, ...] | None:
        dims = self.dims.get(name, ())
        return self.model.coords.get(dims[axis]) if axis < len(dims) else None

    def old_value(self, name: str) -> Array:
        return self.old_values[name][..., 0]

    def shown(self, name: str) -> str:
        """A variable's name as the user knows it."""
        return next((own for own, alias in self.aliases.items() if alias == name), name)

    def numbers(self, name: str, values: Any, role: str) -> Array:
        """The values of an input as finite numbers, where they may be labels."""
        if name in self.categories:
            values = self.categories[name].encoded(values, f"{name!r} in {role}")
        try:
            return finite_array(values, name, role)
        except ValueError as error:
            if "only numbers" in str(error) and holds_labels(values) and not self.is_frame:
                error.args = (
                    f"{error} To take labels, it must index a variable whose `dims` has them as "
                    "its coords.",
                )
            raise

    def check_data_names(self, names: Iterable[object], role: str) -> None:
        kind, kinds = ("column", "columns") if self.is_frame else ("pm.Data", "pm.Data")
        for name in names:
            if name not in self.data:
                cure = " Write out each run, as by np.repeat." if name == "replicates" else ""
                raise ValueError(
                    f"{name!r} in {role} is not a {kind} of the model. "
                    f"Its {kinds} are: {quoted(self.data)}.{cure}"
                )

    def check_variable_names(self, names: Iterable[str]) -> None:
        known = self.free + self.deterministics
        for name in names:
            if name not in known:
                raise ValueError(
                    f"{name!r} in var_names is not a free variable or Deterministic of the "
                    f"model. Those are: {quoted(map(self.shown, known))}."
                )

    def counts_and_indices(self) -> tuple[set[str], set[str]]:
        """The data that serve as numbers of trials, and those that serve as indices."""
        counts = []
        indices = []
        for variable in ancestors([self.graphs[name] for name in self.order]):
            node = variable.owner
            if node and is_a(node.op, "AdvancedSubtensor", "AdvancedSubtensor1"):
                indices += node.inputs[1:]
            elif node and is_random(node.op) and "nomial" in (node.op.name or ""):
                counts += [x for x in node.inputs[2:3] if is_discrete(x)]
        return self.parents(counts) & set(self.data), self.parents(indices) & set(self.data)

    def plain_counts(self) -> set[str]:
        """The data that are numbers of trials as they stand, even with a float placeholder."""
        found = set()
        for name in self.order:
            node = self.graphs[name].owner
            kind = getattr(node.op, "name", None) or ""
            if "nomial" not in kind or "negative" in kind:
                continue
            count = node.inputs[2]
            while count.owner and is_a(
                getattr(count.owner.op, "scalar_op", count.owner.op), *_RELAYS
            ):
                count = count.owner.inputs[0]
            found.add(self.keys.get(count))
        return {name for name in self.data if name in found}


def finite_array(value: Any, name: str, role: str) -> Array:
    """`value` as floats, or an error that says where it is not a finite number."""
    try:
        # NumPy alone would count a date or a duration in whatever unit it is stored in.
        array = np.array(as_cells(value) if holds_labels(value) else value, dtype=float)
    except (TypeError, ValueError):
        cure = " To give values by label, use a pd.Series." if isinstance(value, Mapping) else ""
        raise ValueError(
            f"{name!r} in {role} must hold only numbers, got {value!r}.{cure}"
        ) from None
    if not np.isfinite(array).all():
        where = np.argwhere(~np.isfinite(array))[0].tolist()
        raise ValueError(
            f"{name!r} in {role} holds NaN or infinity{f' at index {where}' if where else ''}. "
            "Give every element a finite value."
        )
    return array
