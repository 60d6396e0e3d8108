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
from pymc_ace.graph.base_normals import BaseNormals
from pymc_ace.graph.draws import Values, select_draws
from pymc_ace.graph.nodes import Variable, holds_noise, is_a, is_discrete, uses
from pymc_ace.graph.program import Program
from pymc_ace.graph.random_rules import standard_name
from pymc_ace.model.read.dag import DAG
from pymc_ace.model.responses.components import Component, compile_components
from pymc_ace.model.responses.families import FAMILIES

_ROUNDING = 1e-14  # the relative difference within which a value is at a censoring bound


@dataclass(frozen=True, eq=False)
class Response:
    """An observed variable. Its cells are the parts that have a log-density of their own.

    Attributes
    ----------
    density
        Computes the parameters of the `family`, and without one the log-density itself.
    family
        Its key in `FAMILIES`, or None if PyMC's `logp` is used.
    cell_ndim
        The number of axes that count its cells. Any further ones are those of a joint density.
    is_plain
        Whether it is one univariate distribution, with no mixing or censoring around it.
    is_custom
        Whether a sampler of the user's own takes part in it.
    support
        Computes the largest value, where the response takes the values from 0 to that.
    components
        Show where its mass lies, if it is univariate and has no `family`.
    summary
        If it has no likelihood, computes what is seen of it. Its `density` then only tells which
        values are valid: it is 0, or else NaN.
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
    summary: Program | None = None

    @property
    def exact_keys(self) -> list[Hashable]:
        """Where a simulation keeps the two statistics that rounding would spoil."""
        return [(self.name, "statistic", k) for k in range(2)]

    @property
    def counts_key(self) -> Hashable:
        """Where pooled data keep the number of replicates that each cell stands for."""
        return (self.name, "counts")

    def simulate(self, values: Values, noise: BaseNormals) -> Values:
        """The response, and its exact statistics if some value has rounded onto a bound."""
        [y] = self.sampler(values, noise)
        simulated: Values = {self.name: y}
        tails = FAMILIES[self.family].tails if self.family else None
        if tails and noise.requests[-1].kind == "smooth":
            exact = tails(y, noise.latest(), lambda: self.density(values))
            if exact:
                simulated.update(zip(self.exact_keys, exact, strict=False))
        return simulated

    def statistics(self, values: Values) -> list[Array]:
        """The family's sufficient statistics of `values[name]`."""
        if self.exact_keys[0] in values:
            return [values[key] for key in self.exact_keys]

        def one_draw_of_parameters() -> list[Array]:
            return self.density(select_draws(values, slice(1)))

        return FAMILIES[self.family].statistics(values[self.name], one_draw_of_parameters)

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
            return self._counted(self.density(values)[0], values)
        return self.logp_given(values, self.parameters(values))

    def _counted(self, logp: Array, values: Values) -> Array:
        counts = values.get(self.counts_key)
        return logp if counts is None else counts * logp

    def logp_given(self, values: Values, parameters: list[Array]) -> Array:
        """Σ T(y) η − A, for the family's `parameters`."""
        family = FAMILIES[self.family]
        if family.logp is not None:
            return self._counted(family.logp(values[self.name], *parameters), values)
        *natural, log_partition = family.natural(*parameters)
        logp = -log_partition
        for statistic, eta in zip(self.statistics(values), natural, strict=True):
            product = statistic * eta
            is_vector = product.ndim > self.cell_ndim + 1
            logp = logp + (product.sum(-2) if is_vector else product)
        return self._counted(logp, values)

    def probabilities(self, values: Values, cells: tuple[int, ...], count: int) -> list[Array]:
        """The probability (*cells, draws) of each of the values from 0 up to `count`."""
        if self.family == "bernoulli":
            [p] = self.parameters(values)
            return [1 - p, p]
        if self.family == "categorical":
            [p] = self.parameters(values)
            return list(np.moveaxis(p, -2, 0))
        logp = [self.logp(values | {self.name: np.full((*cells, 1), k)}) for k in range(count)]
        if self.family == "binomial":  # whose `logp` leaves out the binomial coefficient
            trials = self.density(values)[0]
            for k, kernel in enumerate(logp):
                impossible = 0 * kernel - np.inf  # an invalid draw stays NaN
                logp[k] = np.where(k <= trials, kernel + _log_choose(trials, k), impossible)
        return [np.exp(value) for value in logp]


def _log_choose(n: Array, k: int) -> Array:
    return special.gammaln(n + 1) - special.gammaln(k + 1) - special.gammaln(n - k + 1)


class NoDensityError(UnsupportedModelError):
    """A variable can only be simulated."""


def density_graphs(
    dag: DAG, keys: Collection[Variable], name: str, family: str | None
) -> tuple[list, Variable]:
    """What `Response.density` computes, and the variable that stands for the response there."""
    rv = dag.graphs[name]
    value = pt.tensor(dtype=rv.type.dtype, shape=(None,) * rv.type.ndim)
    if family is not None:
        return list(rv.owner.op.dist_params(rv.owner)), value
    if is_a(rv.owner.op, "SimulatorRV"):  # whose `logp` is a distance to one more simulation
        raise NoDensityError(f"{name!r} is a pm.Simulator, which has no log-density.")
    # PyMC would fold the old number of runs into the density, unless it is hidden.
    hidden = {v: v.type() for v in keys if isinstance(v, Constant)}
    try:
        # Deriving a density folds constants, which is not worth calling a C compiler for.
        with pytensor.config.change_flags(cxx=""):
            logp = pm.logp(clone_replace(rv, hidden), value, warn_rvs=False)
    except (NotImplementedError, RuntimeError) as error:
        raise NoDensityError(
            f"{name!r} has no log-density. Give its pm.CustomDist `logp=`."
        ) from error
    if holds_noise([logp]):
        raise NoDensityError(
            f"The log-density of {name!r} holds a random variable that is not an argument of its "
            "distribution or not part of the model. Declare it with a name, and pass it in."
        )
    shown = {v: constant for constant, v in hidden.items()}
    return [clone_replace(_with_lenient_bounds(logp, value), shown)], value


def _with_lenient_bounds(logp: Variable, value: Variable) -> Variable:
    """Let a value meet a censoring bound that PyMC has rewritten, as x / 10 into 0.1 * x."""
    copies: dict[Variable, Variable] = {}
    reached_by_value = {value}
    for node in toposort([logp]):
        if reached_by_value.isdisjoint(node.inputs):
            continue
        reached_by_value.update(node.outputs)
        inputs = [copies.get(x, x) for x in node.inputs]
        equality = is_a(getattr(node.op, "scalar_op", None), "EQ")
        if equality and not any(map(is_discrete, inputs)):
            a, b = inputs
            copies[node.outputs[0]] = pt.eq(a, b) | pt.lt(abs(a - b), _ROUNDING * abs(a))
        elif inputs != node.inputs:
            copies |= zip(node.outputs, node.clone_with_new_inputs(inputs).outputs, strict=True)
    return copies.get(logp, logp)


def _largest_value(rv: Variable) -> Variable | None:
    name = standard_name(rv.owner.op)
    if name == "bernoulli":
        return pt.constant(1)
    if name in ("binomial", "beta_binomial"):
        return rv.owner.inputs[2]
    if name == "categorical":
        return rv.owner.inputs[2].shape[-1] - 1
    return None


def _family_of(dag: DAG, rv: Variable) -> str | None:
    """Its key in `FAMILIES`, if it is an exponential family in the model's parameters."""
    family = standard_name(rv.owner.op)
    parameters = rv.owner.inputs[2:]
    if family not in FAMILIES or holds_noise(parameters):  # an unnamed variable makes a mixture
        return None
    must_be_known = [parameters[k] for k in FAMILIES[family].known]
    return family if dag.parents(must_be_known) <= set(dag.data) else None


def _simulated_response(
    dag: DAG, keys: Mapping[Variable, Hashable], name: str, design: Collection[str]
) -> Response:
    rv = dag.graphs[name]
    value = pt.tensor(dtype="float64", shape=(None,) * rv.type.ndim)
    seen = rv.owner.op.sum_stat(value) if is_a(rv.owner.op, "SimulatorRV") else value
    return Response(
        name=name,
        sampler=Program(keys, [rv], design),
        density=Program({value: name}, [0 * value]),
        family=None,
        cell_ndim=rv.type.ndim,
        is_discrete=dag.is_discrete(name),
        is_plain=False,
        is_custom=True,
        support=None,
        components=(),
        summary=Program({value: name}, [seen]),
    )


def compile_response(
    dag: DAG,
    keys: Mapping[Variable, Hashable],
    name: str,
    design: Collection[str],
    general: bool = False,
) -> Response:
    """With `general`, PyMC's `logp` is used even where a family would serve."""
    rv = dag.graphs[name]
    family = None if general else _family_of(dag, rv)
    try:
        graphs, value = density_graphs(dag, keys, name, family)
    except NoDensityError:
        return _simulated_response(dag, keys, name, design)

    # Outcomes can be listed only if they are the same for every design and every draw.
    support = None
    largest = _largest_value(rv)
    if largest is not None and dag.parents([largest]) <= set(dag.data) - set(design):
        support = Program(keys, [largest])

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
        support=support,
        components=compile_components(rv, keys, design) if needs_quadrature else (),
    )
