"""An adaptive experiment: each run is chosen in the light of the outcomes so far."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from pymc_ace.api.designs import as_mapping, prepared_loss
from pymc_ace.api.specification import read_model, specify_on
from pymc_ace.api.study import Study
from pymc_ace.arguments import as_count, as_seed, by_name, warn_of
from pymc_ace.arrays import Design
from pymc_ace.categories import as_shown
from pymc_ace.errors import UnsupportedModelError, quoted
from pymc_ace.losses.base import Loss
from pymc_ace.losses.penalized import as_loss
from pymc_ace.model.design_model import check_run_count
from pymc_ace.model.priors.posterior import opened, posterior_group
from pymc_ace.model.read.filled import filled_in
from pymc_ace.model.read.given import checked_data, count_runs, own_labels
from pymc_ace.processes import single_blas_thread
from pymc_ace.sequential import storage
from pymc_ace.sequential.batches import as_table, batch_size, read_batch, with_own_data
from pymc_ace.sequential.planner import Planner, counting_old_runs
from pymc_ace.sequential.suitability import refuse_unsuited
from pymc_ace.space.constraints import checked_constraints
from pymc_ace.studies.session import checked_example, first_belief, posterior_draws
from pymc_ace.studies.specification import Specification
from pymc_ace.tables.headers import cleaned, inputs_in
from pymc_ace.tables.read import read_inputs

_FEWEST_PARTICLES = 512
_MOST_PARTICLES = 2**20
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
        self._seed = as_seed(random_seed)
        self._constraints = checked_constraints(constraints)
        self._space = by_name(space, "`space`")
        self._given_data = by_name(data, "`data`")
        self._loss = counting_old_runs(as_loss(loss))
        self._start = opened(posterior)
        self._plans: dict[int, tuple[Specification, Planner]] = {}  # by the number of runs
        with _computing():
            study = Study(model=model, data=data, posterior=self._start, others=[space, loss])
            self._model = read_model(study.as_it_stands, space, loss, data, is_session=True)
            refuse_unsuited(self._model, self._given_data)
            self._data = with_own_data(self._model, self._given_data)
            self._first = self._first_specification()
            binding = self._first.binding
            rng = np.random.default_rng([self._seed, _START])
            self._belief = first_belief(binding, int(particles), rng)
            _, planner = self._plan(binding.n_runs)
            design = self._first.space.unpack(planner.valid)
            self._example = checked_example(binding, design, self._belief)
        notes = self._first.space.notes + self._first.forgotten_inputs()
        warn_of([*binding.doubts, *self._belief.doubts(), *binding.remarks, *notes])

    def _first_specification(self) -> Specification:
        """For the smallest batch, so that faults in the arguments show at once."""
        runs = self._model.runs
        inputs = self._model.inputs
        smallest = batch_size(self._model, 1) if runs.resizable else runs.count
        size = count_runs(inputs, self._given_data, "`data`") or smallest
        # Faults in the data are raised here, so that they are not retried at another size.
        blank = {name: np.zeros(inputs.shape(name, size)) for name in self._space}
        filled_in(inputs, checked_data(inputs, self._data, size) | blank, size)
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
            spec = specify_on(
                self._model,
                self._space,
                self._loss,
                n_runs=n_runs,
                data=self._data,
                constraints=self._constraints,
            )
            valid = spec.valid_design()
            loss = prepared_loss(self._loss, spec.binding)
            spec.loss.cost(spec.space.unpack(valid))  # a faulty cost function fails here
            self._plans[n_runs] = spec, Planner(spec.binding, spec.space, loss, valid)
        return self._plans[n_runs]

    def _rng(self, purpose: int) -> np.random.Generator:
        """It depends only on the number of batches, so a loaded session goes on as it would."""
        return np.random.default_rng([self._seed, purpose, len(self._belief.batches)])

    def next(self, n_runs: int = 1) -> Design:
        """The best runs to make now, as a design dict. It changes nothing in the session."""
        check_run_count(n_runs)
        belief = self._belief
        rng = self._rng(_NEXT)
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
        model = self._model
        with _computing():
            if isinstance(design, pd.DataFrame):
                table = cleaned(design, model.dag)
                names = inputs_in(table, model.dag, self._data)
                settings = read_inputs(table, model, names, self._data, "`design`")
                given = as_mapping(settings, "`design`")
                run_labels = design.index
            else:
                given = as_mapping(design, "`design`")
                run_labels = own_labels(model.inputs, given)
            measured = by_name(outcomes, "`outcomes`", "the names of observed variables")
            batch = read_batch(model, given, measured, self._data, run_labels)
            self._belief = self._belief.after(batch, self._rng(_OBSERVE))
            warn_of(self._belief.doubts())

    @property
    def posterior(self) -> Any:
        """Equally weighted draws of the parameters and Deterministics, as from `pm.sample`."""
        with _computing():
            draws = posterior_draws(self._first.binding, self._belief, self._rng(_POSTERIOR))
        warn_of(self._belief.doubts())
        return draws

    @property
    def history(self) -> pd.DataFrame:
        """The runs so far, in order: their settings and their outcomes."""
        return as_table(self._model, self._belief.batches, self._example, self._first.in_labels)

    def __repr__(self) -> str:
        n_runs = sum(batch.n_runs for batch in self._belief.batches)
        runs = "1 run" if n_runs == 1 else f"{n_runs} runs"
        particles = self._belief.particles
        return (
            f"Adaptive experiment on {quoted(self._space)}: {runs} so far; {particles.count:,} "
            f"particles, with an effective sample size of {particles.effective_sample_size:,.0f}"
        )

    def _starting_draws(self) -> xr.Dataset | None:
        """The parameters' draws in `posterior=`, under the user's names and labels."""
        if self._start is None:
            return None
        given = posterior_group(self._start)
        converted = posterior_group(self._model.posterior)  # as a front end may have done
        draws = {}
        for name in self._model.parameters:
            shown = self._model.dag.shown(name)
            if shown in given:
                draws[shown] = converted[name].reindex_like(given[shown])
        return xr.Dataset(draws)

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
            "particles": belief.particles.count,
        }
        with _computing():
            saved = storage.Saved(
                arguments=arguments,
                batches=belief.batches,
                particles=belief.particles,
                probes=belief.probes(),
                quantiles=belief.prior_quantiles(),
            )
        storage.write(path, saved)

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
