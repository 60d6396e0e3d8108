"""The variance that is left in a Gaussian process, at chosen settings."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace

from pymc_ace.arrays import Array, Design, flatten
from pymc_ace.errors import UnsupportedModelError
from pymc_ace.estimators.posteriors import InnerDraws, PosteriorSample
from pymc_ace.estimators.simulated import Report, SimulatedSample
from pymc_ace.graph.draws import Values
from pymc_ace.graph.program import Program
from pymc_ace.model.binding import Binding
from pymc_ace.model.followup.processes import Process, in_place_of, products
from pymc_ace.model.points import Points
from pymc_ace.model.responses.means import mean_graph

_VALUE = ("value of the process",)
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)


@dataclass(frozen=True)
class Kriging:
    """`moments` gives `Process.at`. `link` turns a latent process into what is predicted."""

    name: str
    moments: Program
    link: Program | None

    def __call__(self, sample: SimulatedSample) -> SimulatedSample:
        return _KrigingSample(self, sample)


class _KrigingSample(PosteriorSample):
    def __init__(self, kriging: Kriging, inner: SimulatedSample) -> None:
        super().__init__(inner)
        self._kriging = kriging

    def read(self, design: Design, posterior: Callable[[], InnerDraws]) -> Report:
        return Report.without_weights(self._variances(design, posterior()))

    def _variances(self, design: Design, draws: InnerDraws) -> Array:
        kriging = self._kriging
        level, gain, variance = (
            np.broadcast_to(x, (*x.shape[:-1], draws.count)) for x in kriging.moments(draws.values)
        )
        if kriging.link is not None:
            mean = level + np.einsum(
                "mkn,kn->mn", gain, flatten(draws.values[kriging.name], draws.count)
            )
            values = [
                kriging.link(draws.values | {_VALUE: mean + np.sqrt(variance) * z})[0]
                for z in _NODES
            ]
            rows = np.array([flatten(value, draws.count) for value in values])
            rows -= np.nanmean(rows, (0, 2), keepdims=True)
            first, second = (np.tensordot(_WEIGHTS / _WEIGHTS.sum(), x, 1) for x in (rows, rows**2))
            means = draws.average(np.vstack([first, second.sum(0)]))
            return (means[:, -1] - np.square(means[:, :-1]).sum(1)) / len(first)
        # The mean is a linear function of the responses, whose coefficients can be averaged.
        experiment = self.inner.experiment
        y = experiment.simulate(
            self.inner.parameters, experiment.conditions(design), self.inner.noise
        )[kriging.name]
        centre = np.nanmean(y, 1)
        level = level + np.einsum("mkn,k->mn", gain, centre)
        terms = np.concatenate(
            [(level - np.nanmean(level, 1, keepdims=True))[:, None], gain], axis=1
        )
        squares = np.einsum("min,mjn->ijn", terms, terms)
        squares[0, 0] += variance.sum(0)
        means = draws.average(np.vstack([flatten(squares), flatten(terms)]))
        x = np.vstack([np.ones(y.shape[1]), y - centre[:, None]]).T
        second, first = (
            part.reshape(len(x), -1, x.shape[1]) for part in np.split(means, [x.shape[1] ** 2], 1)
        )
        spread = np.einsum("bi,bij,bj->b", x, second, x) - np.square(
            np.einsum("bmi,bi->bm", first, x)
        ).sum(1)
        return spread / len(terms)


def _link(
    binding: Binding, process: Process, names: tuple[str, ...] | None, points: Values
) -> Program:
    """From the process at `points` to the mean response there, or to the named variables."""
    model, value = binding.model, pt.dvector()
    dag = model.new_runs.alone
    graphs = [mean_graph(dag, name) for name in model.responses]
    if names:
        graphs = [dag.placeholders.get(name, dag.graphs[name]) for name in names]
    own, linked = dag.placeholders[process.name], []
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


def kriging_for(
    binding: Binding, names: tuple[str, ...] | None, at: Points | None
) -> Kriging | None:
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
    values = binding.joined_points(at).values
    points = {item.key: values[item.key] for item in model.runs.inputs}
    points |= {name: values[name] for name in dag.data if name not in model.runs.axes}
    moments = model.program(process.at(points))
    link = _link(binding, process, names, points) if is_latent else None
    return Kriging(model.in_new_runs(process.name), moments, link)


def _has_trend(binding: Binding, process: Process) -> bool:
    dag, graphs = binding.model.new_runs.alone, [process.mean]
    if process.name in dag.free:
        means = {n: mean_graph(dag, n) for n in binding.model.responses}
        graphs = [dag.graphs[n] if mean is None else mean for n, mean in means.items()]
        swaps = {
            p: p.type() for g in graphs for p, _ in products(g, dag.placeholders[process.name])
        }
        graphs = [*clone_replace(graphs, swaps), process.mean]
    return bool(dag.parents(graphs) & set(binding.model.parameters))
