"""An adaptive experiment: each run is chosen in the light of the outcomes so far."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from pymc_ace.api.containers import as_container, as_group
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
from pymc_ace.model.priors.posterior import opened, posterior_group
from pymc_ace.search.workers import single_blas_thread
from pymc_ace.sequential import batches, storage
from pymc_ace.sequential.belief import Belief
from pymc_ace.sequential.particles import Particles
from pymc_ace.sequential.planner import Planner, counting_old_runs
from pymc_ace.sequential.record import Batch, Likelihood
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
        self._space, self._data = by_name(space, "`space`"), by_name(data, "`data`")
        self._loss, self._start = counting_old_runs(as_loss(loss)), opened(posterior)
        self._plans: dict[int, tuple[Specification, Planner]] = {}
        with _computing():
            self._model = own = read_model(space, loss, data, self._start, model)
            batches.refuse_unsuited(own)
            self._first = self._first_specification()
            binding = self._first.binding
            by_run, prior = batches.runs_stand_alone(binding), own.prior(binding.data, {}, (), {})
            rng = np.random.default_rng([self._seed, _START])
            count = -(-int(particles) // _CHAINS) * _CHAINS
            self._belief = Belief(
                own, prior, by_run, Particles.of_prior(len(prior.kinds), count, rng)
            )
            self._example = self._checked_example()
        misfit = [
            f"The particles cannot be trusted: they start from a smooth distribution fitted to "
            f"`posterior`, which misses how {quoted(prior.misfit)} depends on the other "
            "parameters. Start from the prior instead, and give the old runs to `observe`."
        ] * bool(prior.misfit and prior.on_draws)
        notes = self._first.space.notes + self._first.forgotten_inputs()
        warn_of([*binding.doubts, *misfit, *binding.remarks, *notes])

    def _size(self, n_runs: int) -> int:
        """A model that comes in one size only, such as a split among arms, is run whole."""
        runs = self._model.runs
        if not batches.has_runs(self._model):
            if n_runs > 1:
                raise ValueError(
                    f"{quoted(self._model.responses)} has no axis of runs, so the model makes one "
                    "run at a time. For batches, give it and its pm.Data a first axis of runs."
                )
            return runs.count
        is_whole = runs.kept or runs.axes.keys().isdisjoint(self._space)
        return runs.count if n_runs == 1 and is_whole and not runs.resizable else n_runs

    def _data_for(self, n_runs: int) -> dict[str, Any]:
        """A model of one run holds the other data of any run."""
        model = self._model
        per_run = [n for n in model.inputs.needed if n in model.runs.axes and n not in self._space]
        return {n: model.dag.old_value(n) for n in per_run if model.runs.count == 1} | self._data

    def _first_specification(self) -> Specification:
        model, runs = self._model, self._model.runs
        size = model.inputs.count_runs(self._data, "`data`") or (
            self._size(1) if runs.resizable else runs.count
        )
        model.inputs.conditions(
            model.inputs.checked(self._data_for(size), size, "`data`")
            | {name: np.zeros(model.inputs.shape(name, size)) for name in self._space},
            size,
        )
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
            model, data = self._model, self._data_for(n_runs)
            spec = specify_on(model, self._space, self._loss, n_runs, data, self._constraints)
            valid, loss = spec.valid_design(), prepared_loss(self._loss, model, data)
            spec.loss.cost(spec.space.unpack(valid))  # a faulty cost function fails here
            self._plans[n_runs] = spec, Planner(spec.binding, spec.space, loss, valid)
        return self._plans[n_runs]

    def _checked_example(self) -> Batch:
        """A simulated batch, on which the likelihood is checked against PyMC."""
        binding, model = self._first.binding, self._model
        design, experiment = (
            self._first.space.unpack(self._plan(binding.n_runs)[1].valid),
            binding.experiment(),
        )
        outcomes = experiment.probe(experiment.conditions(design), 1)[1]
        values = design | {
            n: v for n, v in batches.held_data(binding).items() if n in model.inputs.needed
        }
        values |= {name: np.nan_to_num(outcomes[name][..., 0]) for name in model.responses}
        example = Batch(binding.n_runs, values)
        with checking():
            for k in range(CHECKED_CALLS):
                Likelihood(model, [example], self._belief.by_run)(
                    self._belief.draws(np.arange(4) + 4 * k), 4
                )
        return example

    def _rng(self, purpose: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, purpose, len(self._belief.batches)])

    def next(self, n_runs: int = 1) -> Design:
        """The best runs to make now, as a design dict. It changes nothing in the session."""
        check_run_count(n_runs)
        belief, rng = self._belief, self._rng(_NEXT)
        with _computing():
            spec, planner = self._plan(self._size(int(n_runs)))
            made = [batch.values for batch in belief.batches]
            x = planner.plan(belief.draws(belief.particles.picks(rng)), made, rng)
        return as_shown(spec.design(x), self._model.dag.categories)

    def _batch(self, design: Any, outcomes: Any) -> Batch:
        model, inputs, role = self._model, self._model.inputs, "`design`"
        if isinstance(design, pd.DataFrame):
            table = cleaned(design, model.dag)
            design = read_inputs(
                table, model, inputs_in(table, model.dag, self._data), self._data, role
            )
        given, measured = as_mapping(design, role), by_name(outcomes, "`outcomes`")
        model.dag.check_data_names(given, role)
        if lacking := [name for name in self._space if name not in given]:
            raise ValueError(f"{role} lacks {quoted(lacking)}. Give the settings that were run.")
        if unused := [name for name in given if name not in inputs.needed]:
            raise ValueError(f"The runs do not depend on {quoted(unused)} in {role}. Leave it out.")
        responses = {n: measured[n] for n in model.responses if n in measured}
        n_runs = inputs.count_runs(given, role) or inputs.count_runs(responses, "`outcomes`")
        check_run_count(n_runs := n_runs or self._size(1))
        others = {n: v for n, v in self._data_for(n_runs).items() if n not in given}
        values = inputs.checked(given, n_runs, role) | inputs.checked(others, n_runs, "`data`")
        held = inputs.conditions(values, n_runs).values
        found = {n: held[n][..., 0] for n in self._example.values if n in inputs.needed}
        return Batch(n_runs, found | batches.read_outcomes(model, measured, n_runs))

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
        with _computing():
            self._belief = self._belief.after(self._batch(design, outcomes), self._rng(_OBSERVE))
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
        return batches.as_table(
            self._model, self._belief.batches, self._example, self._first.in_labels
        )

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
        names = [dag.shown(name) for name in self._model.parameters]
        return xr.Dataset({name: group[name] for name in names if name in group.data_vars})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF file, which takes the old one's place only once it is complete."""
        belief = self._belief
        arguments = {
            "space": self._space,
            "loss": self._loss,
            "constraints": self._constraints,
            "data": self._data,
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
