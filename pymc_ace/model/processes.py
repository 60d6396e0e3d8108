"""Gaussian processes over the runs: condition the new runs on the old, and predict between them.

A process is `mean + L v`, for the Cholesky factor L of a covariance that the runs' data give. With
the old runs first, L is block triangular. So the old runs' part of v stays as it was, and the new
runs add a fresh part.
"""

import copy
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from pymc_ace.graph.draws import Values
from pymc_ace.graph.nodes import Variable, is_a
from pymc_ace.graph.program import Program
from pymc_ace.graph.random_rules import standard_name
from pymc_ace.model.dag import DAG
from pymc_ace.model.runs import RunInput, Runs, over_runs

Keys = Mapping[Variable, Hashable]


def _block(matrix: Variable, rows: slice, columns: slice, diagonal: bool = False) -> Variable:
    """A block off the diagonal, or its own diagonal as a column, without the rest of a kernel."""
    done: dict[Variable, Variable] = {}

    def part(x: Variable) -> Variable:
        if x in done:
            return done[x]
        node: Any = x.owner
        if node and is_a(node.op, "Elemwise"):
            found = node.op(*map(part, node.inputs))
        elif node and is_a(node.op, "Dot") and {v.type.ndim for v in node.inputs} == {2}:
            left, right = node.inputs[0][rows], node.inputs[1][:, columns]
            found = (left * right.T).sum(1, keepdims=True) if diagonal else pt.dot(left, right)
        elif node and is_a(node.op, "Eye") and getattr(node.inputs[2], "data", None) == 0:
            found = pt.zeros((1, 1))  # its size would take the whole kernel to work out
        else:
            wanted = zip((rows, columns), x.type.broadcastable, strict=True)
            found = x[tuple(slice(None) if single else at for at, single in wanted)]
            if diagonal and not x.type.broadcastable[1]:
                found = found.T if x.type.broadcastable[0] else pt.diagonal(found)[:, None]
        return done.setdefault(x, found)

    return part(matrix)


def _inverse_factor(covariance: Variable) -> Variable:
    factor = pt.linalg.cholesky(covariance)
    return pt.linalg.solve_triangular(factor, pt.eye(factor.shape[0]), lower=True)


@dataclass(frozen=True)
class Process:
    """The variable `name` is normal over the runs. If it is `whitened`, it is v itself.

    `old` holds its values in the old runs, if there are any; `fresh` names it in the new ones.
    """

    name: str
    fresh: str
    mean: Variable
    covariance: Variable
    whitened: bool
    old: Variable | None
    inputs: Mapping[Variable, RunInput]
    old_values: Values

    def over(self, graph: Variable, *parts: Values | None) -> Variable:
        return over_runs(graph, self.inputs, *parts)

    def between(
        self, first: Values | None, second: Values | None, paired: bool = False
    ) -> Variable:
        """The covariance between two sets of runs, which leaves out the noise of each run."""
        variable, item = next(pair for pair in self.inputs.items() if not pair[1].is_shape)
        count = (variable if first is None else first[item.key]).shape[item.axis]
        return _block(
            self.over(self.covariance, first, second), slice(count), slice(count, None), paired
        )

    def given_old(self, *runs: Values | None) -> list[tuple[Variable, Variable]]:
        """For each set of runs: its rows of L in the old runs' columns, and what they add to it."""
        if self.old is None:
            return [(pt.zeros((1, 1)), pt.zeros(1)) for _ in runs]
        inverse, old = _inverse_factor(self.over(self.covariance, self.old_values)), self.old
        if not self.whitened:
            old = pt.dot(inverse, old - self.over(self.mean, self.old_values))
        rows = [pt.dot(inverse, self.between(self.old_values, each)).T for each in runs]
        return [(part, pt.dot(part, old)) for part in rows]

    def in_new_runs(self) -> tuple[Variable, Variable]:
        """The mean and covariance, given the old runs."""
        [(rows, shift)] = self.given_old(None)
        return self.mean + shift, self.covariance - pt.dot(rows, rows.T)

    def at(self, points: Values) -> tuple[Variable, Variable, Variable]:
        """Given the old runs and the new runs' value x, the process at `points` is normal.

        Returns a, H and the variances, for a mean of a + H x.
        """
        (new, new_shift), (rows, shift) = self.given_old(None, points)
        inverse = _inverse_factor(self.covariance - pt.dot(new, new.T))
        gain = pt.dot(inverse, self.between(None, points) - pt.dot(new, rows.T)).T
        variance = self.between(points, points, True)[:, 0] - (rows**2).sum(1) - (gain**2).sum(1)
        level = self.over(self.mean, points) + shift
        if not self.whitened:
            gain = pt.dot(gain, inverse)
            level -= pt.dot(gain, self.mean + new_shift + pt.zeros(inverse.shape[0]))
        return level + pt.zeros_like(variance), gain, pt.maximum(variance, 0)


def products(graph: Variable, vector: Variable) -> list[tuple[Variable, Variable]]:
    """Each product of a Cholesky factor with `vector` in `graph`, and the covariance behind it."""

    def plain(x: Variable) -> Variable:
        same = (
            x.owner
            and is_a(x.owner.op, "DimShuffle")
            and x.owner.inputs[0].type.ndim == x.type.ndim == 1
        )
        return plain(x.owner.inputs[0]) if same else x

    found = []
    for variable in ancestors([graph]):
        node = variable.owner
        if node and is_a(node.op, "Dot", "Blockwise") and len(node.inputs) == 2:
            factor, column = node.inputs[0].owner, node.inputs[1]
            # PyTensor 3 multiplies by a vector as by a matrix of one column.
            column = (
                column.owner.inputs[0]
                if column.type.ndim == 2 and column.owner and is_a(column.owner.op, "DimShuffle")
                else column
            )
            op = factor and getattr(factor.op, "core_op", factor.op)
            if (
                plain(column) is vector
                and is_a(op, "Cholesky")
                and op.lower
                and is_a(getattr(node.op, "core_op", node.op), "Dot")
            ):
                found.append((variable, factor.inputs[0]))
    return found


def in_place_of(product: Variable, vector: Variable) -> Variable:
    return vector if product.type.ndim == 1 else vector[:, None]


def _is_standard(rv: Variable) -> bool:
    arguments = rv.owner.inputs[2:]
    constant = standard_name(rv.owner.op) == "normal" and not any(
        v.name for v in ancestors(arguments)
    )
    return constant and [float(np.mean(x)) for x in Program({}, arguments)({})] == [0, 1]


def find_processes(
    dag: DAG, keys: Keys, runs: Runs, names: Sequence[str], is_follow_up: bool
) -> list[Process]:
    """Among the per-run variables `names`."""
    variables, found = {key: variable for variable, key in keys.items()}, []
    inputs = {variables[item.key]: item for item in runs.inputs}
    for name in names if runs.resizable and not all(item.is_shape for item in runs.inputs) else ():
        rv, whitened = dag.graphs[name], False
        if rv.type.ndim != 1 or name not in runs.axes:
            continue
        if standard_name(rv.owner.op) == "multivariate_normal":
            mean, covariance = rv.owner.inputs[2:]
        elif name in dag.free and _is_standard(rv):
            users = [dag.graphs[n] for n in names if name in dag.parents([dag.graphs[n]])]
            pairs = [pair for graph in users for pair in products(graph, dag.placeholders[name])]
            bare = {product: product.type() for product, _ in pairs}
            if not pairs or name in dag.parents(clone_replace(users, bare)):
                continue
            mean, covariance, whitened = pt.zeros(()), pairs[0][1], True
        else:
            continue
        if dag.parents([mean, covariance]) & set(names) or not dag.parents([covariance]) & set(
            runs.axes
        ):
            continue
        old, fresh = None, name
        if is_follow_up and name in dag.free:
            old, fresh = dag.placeholders[name], f"{name} (new runs)"
        elif is_follow_up and dag.model[name] in dag.model.rvs_to_values:
            old = pt.constant(
                Program({}, [dag.model.rvs_to_values[dag.model[name]]])({})[0][..., 0]
            )
        elif is_follow_up:  # it has missing values
            continue
        found.append(
            Process(
                name,
                fresh,
                mean,
                covariance,
                whitened,
                old,
                inputs,
                dag.old_values | runs.constants,
            )
        )
    return found


def conditioned(
    dag: DAG, keys: Keys, runs: Runs, process: Process
) -> tuple[DAG, dict[Variable, Hashable], Runs]:
    """The model of the new runs given the old. A latent process's old values become parameters."""
    name, fresh, dag, keys = process.name, process.fresh, copy.copy(dag), dict(keys)
    rv, graphs, (mean, covariance) = dag.graphs[name], dict(dag.graphs), process.in_new_runs()
    if not process.whitened:
        rv = rv.owner.op.make_node(*rv.owner.inputs[:2], mean, covariance).default_output()
    if fresh != name:
        old, new = dag.placeholders[name], dag.placeholders[name].type(name=fresh)
        value = mean + pt.dot(pt.linalg.cholesky(covariance), new) if process.whitened else new
        for user, graph in dag.graphs.items():
            swaps = (
                {p: in_place_of(p, value) for p, _ in products(graph, old)}
                if process.whitened
                else {old: new}
            )
            graphs[user] = (
                clone_replace(graph, swaps, rebuild_strict=False) if user != name else graph
            )
        keys[new], position = fresh, dag.order.index(name) + 1
        dag.order = [*dag.order[:position], fresh, *dag.order[position:]]
        dag.free = [n for n in dag.order if n not in dag.responses]
        dag.placeholders, dag.keys = dag.placeholders | {fresh: new}, dag.keys | {new: fresh}
        dag.shapes = dag.shapes | {fresh: dag.shapes[name]}
        runs = replace(
            runs, axes={fresh if n == name else n: axis for n, axis in runs.axes.items()}
        )
    dag.graphs = graphs | {fresh: rv}
    return dag, keys, runs
