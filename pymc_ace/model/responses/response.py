"""Simulators and log-densities of the observed variables."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import toposort
from scipy import special

from pymc_ace.arrays import Array
from pymc_ace.errors import UnsupportedModelError
from pymc_ace.graph.draws import Values, select_draws
from pymc_ace.graph.nodes import Variable, holds_noise, is_a, is_discrete, uses
from pymc_ace.graph.noise import Noise
from pymc_ace.graph.program import Program
from pymc_ace.graph.random_rules import standard_name
from pymc_ace.model.read.dag import DAG
from pymc_ace.model.responses.components import Component, compile_components
from pymc_ace.model.responses.families import FAMILIES

_LAST_BITS = 1e-14


@dataclass(frozen=True, eq=False)
class Response:
    """An observed variable. Its cells are the parts that have a log-density of their own.

    `density` computes the parameters of a fast family, and otherwise the log-density itself.
    `support` computes the largest value, where the response takes the values from 0 to that.
    A univariate response without a fast family has `components`, which show where its mass lies.
    """

    name: str
    sampler: Program
    density: Program
    family: str | None
    cell_ndim: int
    is_discrete: bool
    is_plain: bool
    is_custom: bool
    support: Program | None
    components: tuple[Component, ...]

    @property
    def exact_keys(self) -> list[Hashable]:
        """Where a simulation keeps the two statistics that rounding would spoil."""
        return [(self.name, "statistic", k) for k in range(2)]

    def simulate(self, values: Values, noise: Noise) -> Values:
        [y] = self.sampler(values, noise)
        tails = FAMILIES[self.family].tails if self.family else None
        if tails and noise.requests[-1].kind == "smooth":
            exact = tails(y, noise.latest(), lambda: self.density(values))
            return {self.name: y} | dict(zip(self.exact_keys, exact or (), strict=False))
        return {self.name: y}

    def statistics(self, values: Values) -> list[Array]:
        if self.exact_keys[0] in values:
            return [values[key] for key in self.exact_keys]

        def given() -> list[Array]:
            return self.density(select_draws(values, slice(1)))

        return FAMILIES[self.family].statistics(values[self.name], given)

    def parameters(self, values: Values) -> list[Array]:
        """Those of a fast family, NaN where they are invalid."""
        parameters = self.density(values)
        valid = FAMILIES[self.family].valid(*parameters)
        if valid.all():
            return parameters
        return [
            np.where(valid if p.ndim == valid.ndim else valid[..., None, :], p, np.nan)
            for p in parameters
        ]

    def logp(self, values: Values) -> Array:
        """The log-density of each cell of `values[name]`, up to a term free of the parameters."""
        if self.family is None:
            return self.density(values)[0]
        return self.logp_given(values, self.parameters(values))

    def logp_given(self, values: Values, parameters: list[Array]) -> Array:
        family, y = FAMILIES[self.family], values[self.name]
        if family.logp is not None:
            return family.logp(y, *parameters)
        *natural, total = family.natural(*parameters)
        total = -total
        for statistic, weight in zip(self.statistics(values), natural, strict=True):
            product = statistic * weight
            total = total + (product.sum(-2) if product.ndim > self.cell_ndim + 1 else product)
        return total

    def probabilities(self, values: Values, cells: tuple[int, ...], count: int) -> list[Array]:
        """The probability, in each cell, of each of the values from 0 up to `count`."""
        if self.family in ("bernoulli", "categorical"):
            [p] = self.parameters(values)
            return [1 - p, p] if self.family == "bernoulli" else list(np.moveaxis(p, -2, 0))
        logp = [self.logp(values | {self.name: np.full((*cells, 1), k)}) for k in range(count)]
        if self.family == "binomial":
            trials = self.density(values)[0]
            logp = [
                np.where(k <= trials, value + _log_choose(trials, k), value * 0 - np.inf)
                for k, value in enumerate(logp)
            ]
        return [np.exp(value) for value in logp]


def _log_choose(n: Array, k: int) -> Array:
    return special.gammaln(n + 1) - special.gammaln(k + 1) - special.gammaln(n - k + 1)


def density_graphs(
    dag: DAG, keys: Collection[Variable], name: str, family: str | None
) -> tuple[list, Variable]:
    """What `Response.density` computes, and the variable that stands for the response there."""
    rv = dag.graphs[name]
    value = pt.tensor(dtype=rv.type.dtype, shape=(None,) * rv.type.ndim)
    if family is not None:
        return list(rv.owner.op.dist_params(rv.owner)), value
    # PyMC would fold the old number of runs into the density, unless it is hidden.
    hidden = {v: v.type() for v in keys if isinstance(v, Constant)}
    try:
        # Deriving a density folds constants, which is not worth calling a C compiler for.
        with pytensor.config.change_flags(cxx=""):
            logp = pm.logp(clone_replace(rv, hidden), value, warn_rvs=False)
    except (NotImplementedError, RuntimeError) as error:
        raise UnsupportedModelError(
            f"{name!r} has no log-density. Give its pm.CustomDist `logp=`."
        ) from error
    if holds_noise([logp]):
        raise UnsupportedModelError(
            f"The log-density of {name!r} holds a random variable that is not an argument of its "
            "distribution or not part of the model. Declare it with a name, and pass it in."
        )
    shown = {v: constant for constant, v in hidden.items()}
    return [clone_replace(_with_lenient_bounds(logp, value), shown)], value


def _with_lenient_bounds(logp: Variable, value: Variable) -> Variable:
    """Let a value meet a censoring bound that PyMC has rewritten, as x / 10 into 0.1 * x."""
    copies: dict[Variable, Variable] = {}
    following = {value}
    for node in toposort([logp]):
        if following.isdisjoint(node.inputs):
            continue
        following.update(node.outputs)
        inputs = [copies.get(x, x) for x in node.inputs]
        equality = is_a(getattr(node.op, "scalar_op", None), "EQ")
        if equality and not any(map(is_discrete, inputs)):
            a, b = inputs
            copies[node.outputs[0]] = pt.eq(a, b) | pt.lt(abs(a - b), _LAST_BITS * abs(a))
        elif inputs != node.inputs:
            copies |= zip(node.outputs, node.clone_with_new_inputs(inputs).outputs, strict=True)
    return copies.get(logp, logp)


def _largest_value(rv: Variable) -> Variable | None:
    name = standard_name(rv.owner.op)
    if name == "bernoulli":
        return pt.constant(1)
    if name in ("binomial", "beta_binomial"):
        return rv.owner.inputs[2]
    return rv.owner.inputs[2].shape[-1] - 1 if name == "categorical" else None


def compile_response(
    dag: DAG,
    keys: Mapping[Variable, Hashable],
    name: str,
    design: Collection[str],
    general: bool = False,
) -> Response:
    rv = dag.graphs[name]
    family = standard_name(rv.owner.op)
    parameters = rv.owner.inputs[2:]
    nested = holds_noise(parameters)
    if (
        general
        or family not in FAMILIES
        or nested
        or dag.parents(parameters[k] for k in FAMILIES[family].known) - set(dag.data)
    ):
        family = None
    graphs, value = density_graphs(dag, keys, name, family)
    largest = _largest_value(rv)
    if largest is not None and dag.parents([largest]) - (set(dag.data) - set(design)):
        largest = None
    cell_ndim = rv.type.ndim - rv.owner.op.ndim_supp if family else graphs[0].type.ndim
    needs_quadrature = family is None and not general and cell_ndim == rv.type.ndim
    return Response(
        name=name,
        sampler=Program(keys, [rv], design),
        density=Program({**keys, value: name}, graphs, design),
        family=family,
        cell_ndim=cell_ndim,
        is_discrete=dag.is_discrete(name),
        is_plain=is_a(rv.owner.op, "RandomVariable") and rv.owner.op.ndim_supp == 0,
        is_custom=uses([rv], "CustomDistRV"),
        support=None if largest is None else Program(keys, [largest]),
        components=compile_components(rv, keys, design) if needs_quadrature else (),
    )
