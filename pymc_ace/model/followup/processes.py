"""Gaussian processes over the runs: condition the new runs on the old, and predict between them.

A process is `mean + L v`, for the Cholesky factor L of a covariance that the runs' data give. With
the old runs first, L is block triangular. So the old runs' part of v stays as it was, and the new
runs add a fresh part.
"""

from collections.abc import Collection, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from pymc_ace.graph.draws import Values
from pymc_ace.graph.nodes import Variable, is_a, substituted
from pymc_ace.graph.program import Program
from pymc_ace.graph.random_rules import standard_name
from pymc_ace.model.followup.inputs import GraphInputs
from pymc_ace.model.followup.trial import is_same
from pymc_ace.model.read.dag import DAG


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
            left = node.inputs[0][rows]
            right = node.inputs[1][:, columns]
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

    In a follow-up, `old` holds every input's value in the old runs, and the process's own.
    """

    name: str
    mean: Variable
    covariance: Variable
    whitened: bool
    inputs: GraphInputs
    old: Values | None = None

    def between(
        self, first: Values | None, second: Values | None, paired: bool = False
    ) -> Variable:
        """The covariance between two sets of runs, which leaves out the noise of each run.

        None stands for the new runs.
        """
        per_run = self.inputs.per_run
        used = [variable for variable in ancestors([self.covariance]) if variable in per_run]
        swaps = {variable: self.inputs.joined(variable, first, second) for variable in used}
        count = self.inputs.count(first)
        return _block(substituted(self.covariance, swaps), slice(count), slice(count, None), paired)

    def given_old(self, *runs: Values | None) -> list[tuple[Variable, Variable]]:
        """For each set of runs: its rows of L in the old runs' columns, and what they add to it."""
        if self.old is None:
            return [(pt.zeros((1, 1)), pt.zeros(1)) for _ in runs]
        inverse = _inverse_factor(self.inputs.at(self.covariance, self.old))
        v = self.old[self.name]
        if not self.whitened:
            v = pt.dot(inverse, v - self.inputs.at(self.mean, self.old))
        rows = [pt.dot(inverse, self.between(self.old, each)).T for each in runs]
        return [(part, pt.dot(part, v)) for part in rows]

    def in_new_runs(self, mean: Variable, covariance: Variable) -> tuple[Variable, Variable]:
        """From the new runs' own mean and covariance to those given the old runs."""
        [(rows, shift)] = self.given_old(None)
        return mean + shift, covariance - pt.dot(rows, rows.T)

    def spanning(self, names: Collection[str], values: Values) -> set[Hashable]:
        """Those of the pm.Data `names` that set the covariance between old and new runs."""
        if not names:
            return set()
        program = Program(self.inputs.keys, [self.between(self.old, None)])
        [usual] = program(values)
        return {
            name
            for name in names
            if values[name].dtype.kind == "f" or values[name].size == 1
            if not is_same(program(values | {name: 1.1 * values[name] + 0.1})[0], usual)
        }

    def at(self, points: Values) -> tuple[Variable, Variable, Variable]:
        """Given the old runs and the new runs' value x, the process at `points` is normal.

        Returns a, H and the variances, for a mean of a + H x.
        """
        (new, new_shift), (rows, shift) = self.given_old(None, points)
        inverse = _inverse_factor(self.covariance - pt.dot(new, new.T))
        gain = pt.dot(inverse, self.between(None, points) - pt.dot(new, rows.T)).T
        variance = self.between(points, points, True)[:, 0] - (rows**2).sum(1) - (gain**2).sum(1)
        level = self.inputs.at(self.mean, points) + shift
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
            factor = node.inputs[0].owner
            column = node.inputs[1]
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


def find_processes(dag: DAG, inputs: GraphInputs, old: Values | None = None) -> list[Process]:
    """The variables that are jointly normal over the runs, with a covariance that follows them."""
    names = [name for name in dag.order if dag.placeholders[name] in inputs.per_run]
    found = []
    for name in names:
        rv = dag.graphs[name]
        if rv.type.ndim != 1 or (old is not None and name not in old):
            continue
        if standard_name(rv.owner.op) == "multivariate_normal":
            mean, covariance = rv.owner.inputs[2:]
            process = Process(name, mean, covariance, False, inputs, old)
        elif name in dag.free and _is_standard(rv):
            users = [dag.graphs[n] for n in names if name in dag.parents([dag.graphs[n]])]
            pairs = [pair for graph in users for pair in products(graph, dag.placeholders[name])]
            bare = {product: product.type() for product, _ in pairs}
            if not pairs or name in dag.parents(clone_replace(users, bare)):
                continue
            process = Process(name, pt.zeros(()), pairs[0][1], True, inputs, old)
        else:
            continue
        if dag.parents([process.mean, process.covariance]).isdisjoint(names):
            found.append(process)
    return found


def over_sites(processes: Collection[Process]) -> list[Process]:
    """Those whose covariance comes from each run's data, and so holds for any other run too."""
    return [
        process
        for process in processes
        if any(isinstance(key, str) for key in process.inputs.per_run_sources(process.covariance))
    ]
