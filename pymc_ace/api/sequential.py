"""An adaptive experiment: each run is chosen in the light of the outcomes so far."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from pymc_ace.api.containers import as_group
from pymc_ace.api.designs import as_mapping, prepared_loss
from pymc_ace.api.specification import Specification, read_model, specify_on
from pymc_ace.arguments import as_count, as_seed, by_name, warn_of
from pymc_ace.arrays import Design
from pymc_ace.categories import as_shown
from pymc_ace.errors import UnsupportedModelError, quoted
from pymc_ace.graph.agreement import CHECKED_CALLS, checking
from pymc_ace.losses.base import Loss
from pymc_ace.losses.penalized import as_loss
from pymc_ace.model.design_model import check_run_count
from pymc_ace.model.priors.posterior import as_container, opened, posterior_group
from pymc_ace.search.workers import single_blas_thread
from pymc_ace.sequential import storage
from pymc_ace.sequential.batches import as_table, batch_size, read_batch, with_own_data
from pymc_ace.sequential.belief import Belief
from pymc_ace.sequential.particles import Particles
from pymc_ace.sequential.planner import Planner, counting_old_runs
from pymc_ace.sequential.record import Batch, Likelihood
from pymc_ace.sequential.suitability import held_data, refuse_unsuited, runs_stand_alone
from pymc_ace.space.constraints import checked_constraints
from pymc_ace.tables.headers import cleaned, inputs_in
from pymc_ace.tables.read import read_inputs

_CHAINS = 4
_FEWEST_PARTICLES, _MOST_PARTICLES = 512, 2**20
_START, _NEXT, _OBSERVE, _POSTERIOR = range(4)  # each has random numbers of its own


@contextmanager
def _computing() -> Iterator[None]:
    with single_blas_thread(), np.errstate(all="ignore"):
        yield


class Sequential:
    """An experiment in progress, whose posterior is kept current by sequential Monte Carlo.

    Parameters
    ----------
    space, loss, constraints, data, model, random_seed
        As in `optimize`. The space and the constraints apply to each batch of runs. D, A, E and V
        always count the information from the earlier runs.
    posterior
        What `pm.sample` returned, to start from in place of the prior.
    particles
        The number of weighted draws that stand for the posterior.

    Examples
    --------
    >>> import numpy as np, pymc as pm
    >>> with pm.Model() as model:
    ...     x = pm.Data("x", np.zeros(1))
    ...     y = pm.Normal("y", pm.Normal("slope") * x, 1.0, observed=np.zeros(1))
    >>> session = Sequential({"x": (0, 2)}, model=model, random_seed=1)
    >>> design = session.next()
    >>> session.observe(design, {"y": [1.5]})
    >>> session.history.to_dict("list")
    {'x': [2.0], 'y': [1.5]}
    """

    def __init__(
        self,
        space: Mapping[str, Any],
        loss: Loss | str = "sil",
        *,
        constraints: Sequence[Callable[[Design], Any]] = (),
        data: Mapping[str, Any] | None = None,
        posterior: Any = None,
        model: Any = None,
        random_seed: Any = None,
        particles: int = 4096,
    ) -> None:
        if as_count(particles, "particles", _MOST_PARTICLES) < _FEWEST_PARTICLES:
            raise ValueError(f"`particles` must be at least {_FEWEST_PARTICLES}; got {particles}.")
        self._seed, self._constraints = as_seed(random_seed), checked_constraints(constraints)
        self._space, self._given_data = by_name(space, "`space`"), by_name(data, "`data`")
        self._loss, self._start = counting_old_runs(as_loss(loss)), opened(posterior)
        self._plans: dict[int, tuple[Specification, Planner]] = {}
        with _computing():
            self._model = own = read_model(space, loss, data, self._start, model, is_session=True)
            refuse_unsuited(own, self._given_data)
            self._data = with_own_data(own, self._given_data)
            self._first = self._first_specification()
            binding = self._first.binding
            by_run, prior = runs_stand_alone(binding), own.prior(binding.data)
            rng = np.random.default_rng([self._seed, _START])
            count = -(-int(particles) // _CHAINS) * _CHAINS
            self._belief = Belief(
                own, prior, by_run, Particles.of_prior(len(prior.kinds), count, rng)
            )
            self._example = self._checked_example()
        notes = self._first.space.notes + self._first.forgotten_inputs()
        warn_of([*binding.doubts, *self._belief.doubts(), *binding.remarks, *notes])

    def _first_specification(self) -> Specification:
        """For the smallest batch, so that faults in the arguments show at once."""
        model, runs, inputs = self._model, self._model.runs, self._model.inputs
        smallest = batch_size(model, 1) if runs.resizable else runs.count
        size = inputs.count_runs(self._given_data, "`data`") or smallest
        blank = {name: np.zeros(inputs.shape(name, size)) for name in self._space}
        inputs.conditions(inputs.checked(self._data, size, "`data`") | blank, size)
        try:
            return self._plan(size)[0]
        except UnsupportedModelError:
            raise
        except ValueError:
            with suppress(ValueError):  # the space may be meant for batches like the model's own
                return self._plan(runs.count)[0]
            raise

    def _plan(self, n_runs: int) -> tuple[Specification, Planner]:
        if n_runs not in self._plans:
            model, data = self._model, self._data
            spec = specify_on(model, self._space, self._loss, n_runs, data, self._constraints)
            valid, loss = spec.valid_design(), prepared_loss(self._loss, spec.binding)
            spec.loss.cost(spec.space.unpack(valid))  # a faulty cost function fails here
            self._plans[n_runs] = spec, Planner(spec.binding, spec.space, loss, valid)
        return self._plans[n_runs]

    def _checked_example(self) -> Batch:
        """A simulated batch, on which the likelihood is checked against PyMC."""
        spec, model = self._first, self._model
        valid = self._plan(spec.binding.n_runs)[1].valid
        design, experiment = spec.space.unpack(valid), spec.binding.experiment()
        simulated = experiment.probe(experiment.conditions(design), 1)[1]
        outcomes = {name: np.nan_to_num(simulated[name][..., 0]) for name in model.responses}
        others = {n: v for n, v in held_data(spec.binding).items() if n in model.inputs.needed}
        example = Batch(spec.binding.n_runs, design | others | outcomes)
        likelihood = Likelihood(model, [example], self._belief.by_run)
        with checking():
            for picks in np.arange(4 * CHECKED_CALLS).reshape(-1, 4):
                likelihood(self._belief.draws(picks), 4)
        return example

    def _rng(self, purpose: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, purpose, len(self._belief.batches)])

    def next(self, n_runs: int = 1) -> Design:
        """The best runs to make now, as a design dict. It changes nothing in the session."""
        check_run_count(n_runs)
        belief, rng = self._belief, self._rng(_NEXT)
        with _computing():
            spec, planner = self._plan(batch_size(self._model, int(n_runs)))
            made = [batch.values for batch in belief.batches]
            x = planner.plan(belief.draws(belief.particles.picks(rng)), made, rng)
        return as_shown(spec.design(x), self._model.dag.categories)

    def observe(
        self, design: Mapping[str, Any] | pd.DataFrame, outcomes: Mapping[str, Any] | pd.DataFrame
    ) -> None:
        """Take in the outcomes of some runs. After an error, the session is as it was.

        Parameters
        ----------
        design
            The runs that were really made: a dict or a run sheet. They need not be those that were
            proposed, nor lie in the space, and may bring other values of the `data`.
        outcomes
            Maps the name of each observed variable to its values, one for each run.
        """
        model, data = self._model, self._data
        with _computing():
            own = None
            if isinstance(design, pd.DataFrame):
                own = design.index
                table = cleaned(design, model.dag)
                design = read_inputs(
                    table, model, inputs_in(table, model.dag, data), data, "`design`"
                )
            given = as_mapping(design, "`design`")
            measured = by_name(outcomes, "`outcomes`", "the names of observed variables")
            own = model.inputs.own_labels(given) if own is None else own
            batch = read_batch(model, given, measured, data, own)
            self._belief = self._belief.after(batch, self._rng(_OBSERVE))
            warn_of(self._belief.doubts())

    @property
    def posterior(self) -> Any:
        """Equally weighted draws of the parameters and Deterministics, as from `pm.sample`."""
        belief, binding, rng = self._belief, self._first.binding, self._rng(_POSTERIOR)
        picks, names = rng.permutation(belief.particles.picks(rng)), binding.parameter_names()
        with _computing():
            found = binding.named(names).program(
                binding.old_conditions().values | belief.draws(picks)
            )
        arrays = {}
        for name, values in zip(names, found, strict=True):
            values = np.moveaxis(np.broadcast_to(values, (*values.shape[:-1], len(picks))), -1, 0)
            values = values.astype(int if binding.dag.is_discrete(name) else float, order="C")
            arrays[name] = values.reshape(_CHAINS, -1, *values.shape[1:])
        warn_of(belief.doubts())
        return as_container({"posterior": as_group(binding, arrays, ("chain", "draw"))})

    @property
    def history(self) -> pd.DataFrame:
        """The runs so far, in order: their settings and their outcomes."""
        return as_table(self._model, self._belief.batches, self._example, self._first.in_labels)

    def __repr__(self) -> str:
        runs, particles = sum(b.n_runs for b in self._belief.batches), self._belief.particles
        return (
            f"Adaptive experiment on {quoted(self._space)}: {runs} run{'s' * (runs != 1)} so far; "
            f"{len(particles.log_weights):,} particles, worth about {particles.worth:,.0f} draws"
        )

    def _starting_draws(self) -> xr.Dataset | None:
        if self._start is None:
            return None
        group, dag = posterior_group(self._start), self._model.dag
        read = posterior_group(self._model.posterior)  # a front end may have converted them
        names = {dag.shown(name): name for name in self._model.parameters}
        return xr.Dataset(
            {
                own: read[name].reindex_like(group[own])
                for own, name in names.items()
                if own in group
            }
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF file, which takes the old one's place only once it is complete."""
        belief = self._belief
        arguments = {
            "space": self._space,
            "loss": self._loss,
            "constraints": self._constraints,
            "data": self._given_data,
            "posterior": self._starting_draws(),
            "random_seed": self._seed,
            "particles": len(belief.particles.log_weights),
        }
        with _computing():
            marks = belief.marks()
        storage.write(path, storage.Saved(arguments, [], belief.batches, belief.particles, *marks))

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        space: Mapping[str, Any] | None = None,
        loss: Loss | str | None = None,
        *,
        constraints: Sequence[Callable[[Design], Any]] | None = None,
        data: Mapping[str, Any] | None = None,
        posterior: Any = None,
        model: Any = None,
    ) -> Self:
        """Go on with a saved session, given the same model.

        A file holds no code, so `constraints`, and a loss with a function in it, must be passed
        again. Any other argument that is given takes the saved one's place.
        """
        saved = storage.read(path)
        given = {
            "space": space,
            "loss": loss,
            "constraints": constraints,
            "data": data,
            "posterior": posterior,
        }
        given = {name: value for name, value in given.items() if value is not None}
        if lacking := [name for name in saved.lacking if name not in given]:
            raise ValueError(
                f"A file cannot hold the functions in the session's {quoted(lacking)}. Pass "
                f"{' and '.join(f'`{name}=`' for name in lacking)} to Sequential.load again."
            )
        session = cls(**saved.arguments | given, model=model)
        with _computing():
            session._belief = session._belief.restored(saved, session._rng(_START))
        warn_of(session._belief.doubts())
        return session
