"""The squared error loss of a Gaussian process f, at chosen settings.

Given its hyperparameters ψ, and its values v in the new runs, f at the settings is normal with mean
a + H v and variance s². So

    Var(f | y) = E[ s² + (a + H v)² | y ] − E[ a + H v | y ]²

with the means taken over the posterior of ψ and, for a latent process, of v.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace

from pymc_ace.arrays import Array, flatten
from pymc_ace.errors import UnsupportedModelError
from pymc_ace.graph.draws import Values
from pymc_ace.graph.program import Program
from pymc_ace.model.binding import Binding
from pymc_ace.model.followup.processes import Process, in_place_of, products
from pymc_ace.model.points import Points
from pymc_ace.model.prediction import as_one_design
from pymc_ace.model.responses.means import mean_graph
from pymc_ace.scoring.posteriors import Posteriors
from pymc_ace.scoring.scorer import Scorer
from pymc_ace.scoring.scores import Scores
from pymc_ace.simulation.simulate import Simulated

_VALUE = ("value of the process",)
# Gauss-Hermite nodes, exact for a link of degree 6 and close for exp or the logistic function.
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)


@dataclass(frozen=True)
class Kriging(Scorer):
    """`moments` gives `Process.at`. `link` turns a latent process into what is predicted."""

    name: str
    moments: Program
    link: Program | None

    @property
    def is_expensive(self) -> bool:
        return True

    def against_truth(self) -> Scorer:
        raise UnsupportedModelError(
            f"The process {self.name!r} is not simulated at the points in `at`, so it has no "
            "squared error there under a truth. Leave out `truth` and `pilot`, or use pm.gp.HSGP."
        )

    def score(self, simulated: Simulated, infer: Callable[[], Posteriors]) -> Scores:
        draws = infer()
        # (settings, draws), (settings, runs, draws) and (settings, draws)
        level, gain, variance = (
            np.broadcast_to(moment, (*moment.shape[:-1], draws.count))
            for moment in self.moments(draws.state)
        )
        if (link := self.link) is None:
            return Scores.without_weights(self._of_observed(draws, level, gain, variance))
        v = flatten(draws.state[self.name], draws.count)
        mean = level + np.einsum("mkn,kn->mn", gain, v)
        return Scores.without_weights(_of_latent(link, draws, mean, np.sqrt(variance)))

    def _of_observed(self, draws: Posteriors, level: Array, gain: Array, variance: Array) -> Array:
        """Here v is y itself, so the mean is linear in x = (1, y), and its slopes are averaged."""
        y = draws.data.responses[self.name]  # (runs, outer)

        # Centring changes no variance, and keeps the squares from cancelling.
        centre = np.nanmean(y, 1)
        x = np.vstack([np.ones(y.shape[1]), y - centre[:, None]]).T  # (outer, 1 + runs)
        level = level + np.einsum("mkn,k->mn", gain, centre)
        level = level - np.nanmean(level, 1, keepdims=True)
        slopes = np.concatenate([level[:, None], gain], axis=1)  # (settings, 1 + runs, draws)
        products = np.einsum("min,mjn->ijn", slopes, slopes)
        products[0, 0] += variance.sum(0)

        outer, size = x.shape
        means = draws.average(np.vstack([flatten(products), flatten(slopes)]))
        mean_products = means[:, : size**2].reshape(outer, size, size)
        mean_slopes = means[:, size**2 :].reshape(outer, -1, size)
        mean_of_square = np.einsum("bi,bij,bj->b", x, mean_products, x)
        square_of_mean = np.square(np.einsum("bmi,bi->bm", mean_slopes, x)).sum(1)
        return (mean_of_square - square_of_mean) / len(slopes)


def _of_latent(link: Program, draws: Posteriors, mean: Array, sd: Array) -> Array:
    """The variance of link(f), by quadrature over f. `mean` and `sd` are (settings, draws)."""
    at_nodes = (link(draws.state | {_VALUE: mean + sd * z})[0] for z in _NODES)
    values = np.array([flatten(own, draws.count) for own in at_nodes])  # (nodes, settings, draws)
    values -= np.nanmean(values, (0, 2), keepdims=True)
    weights = _WEIGHTS / _WEIGHTS.sum()
    first = np.tensordot(weights, values, 1)
    second = np.tensordot(weights, values**2, 1)
    means = draws.average(np.vstack([first, second.sum(0)]))
    mean_of_square = means[:, -1]
    square_of_mean = np.square(means[:, :-1]).sum(1)
    return (mean_of_square - square_of_mean) / len(first)


def _link(
    binding: Binding, process: Process, names: Sequence[str] | None, points: Values
) -> Program:
    """From the process at `points` to the mean response there, or to the named variables."""
    model = binding.model
    value = pt.dvector()
    dag = model.new_runs.alone
    graphs = [mean_graph(dag, name) for name in model.responses]
    if names:
        graphs = [dag.placeholders.get(name, dag.graphs[name]) for name in names]
    own = dag.placeholders[process.name]
    linked = []
    for graph in graphs:
        swaps = {own: value}
        if graph is not None and process.whitened:
            swaps = {product: in_place_of(product, value) for product, _ in products(graph, own)}
        graph = graph if graph is None else clone_replace(graph, swaps, rebuild_strict=False)
        if graph is None or dag.parents([graph]) & {*model.latents, *model.responses, process.name}:
            raise UnsupportedModelError(
                f"What is predicted from the process {process.name!r} has no formula, or holds "
                "other per-run variables. Name a Deterministic of the process in `var_names=`."
            )
        shapes = {
            dag.placeholders[n]: pt.zeros_like(value) for n in [process.name, *model.responses]
        }
        graph = clone_replace(graph, shapes, rebuild_strict=False)
        linked.append(process.inputs.at(graph, points).ravel())
    return Program({**model.keys, value: _VALUE}, [pt.concatenate(linked)])


def kriging_for(binding: Binding, names: Sequence[str] | None, at: Points | None) -> Kriging | None:
    """If what `names` predicts is a process over the runs, which the experiment would pin down."""
    model = binding.model
    processes = model.new_runs.processes
    if len(processes) > 1 and model.posterior is not None:
        raise UnsupportedModelError(
            "SEL predicts from one process over the runs, but the model has several. Add their "
            "covariances into one, or name parameters in `var_names=`."
        )
    if len(processes) != 1:
        return None
    [process] = processes
    dag = model.new_runs.alone
    is_latent = process.name in dag.free
    if names and (not is_latent or process.name not in {*names, *dag.sources(names)}):
        return None
    # Without old runs, a mean that has parameters is what is predicted, and the process is noise.
    if model.posterior is None and not names and _has_trend(binding, process):
        return None
    values = as_one_design(binding, at).values
    points = {item.key: values[item.key] for item in model.runs.inputs}
    points |= {name: values[name] for name in dag.data if name not in model.runs.axes}
    moments = model.program(process.at(points))
    link = _link(binding, process, names, points) if is_latent else None
    return Kriging(model.in_new_runs(process.name), moments, link)


def _has_trend(binding: Binding, process: Process) -> bool:
    """Whether the mean response has parameters apart from the process."""
    dag = binding.model.new_runs.alone
    graphs = [process.mean]
    if process.name in dag.free:
        means = {n: mean_graph(dag, n) for n in binding.model.responses}
        graphs = [dag.graphs[n] if mean is None else mean for n, mean in means.items()]
        swaps = {
            p: p.type() for g in graphs for p, _ in products(g, dag.placeholders[process.name])
        }
        graphs = [*clone_replace(graphs, swaps), process.mean]
    return bool(dag.parents(graphs) & set(binding.model.parameters))
