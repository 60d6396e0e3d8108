"""The data that a planned experiment may give."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from pymc_ace.api.containers import as_group
from pymc_ace.api.designs import DesignReader
from pymc_ace.arguments import MOST_DRAWS, as_count, as_seed, warn_of
from pymc_ace.categories import as_shown
from pymc_ace.doubts import invalid_note
from pymc_ace.graph.agreement import checking
from pymc_ace.losses.variables import Reader, Variables
from pymc_ace.model.priors.posterior import as_container
from pymc_ace.results.result import Result


def simulate(
    design: Mapping[str, Any] | pd.DataFrame | Result,
    *,
    draws: int = 500,
    data: Mapping[str, Any] | None = None,
    posterior: Any = None,
    model: Any = None,
    random_seed: Any = None,
) -> Any:
    """Draw parameters, and the responses that the design would give under each.

    Parameters
    ----------
    design
        A dict from `pm.Data` name to array, a run sheet, or a `Result`.
    draws
        The number of independent experiments. The other arguments are those of `evaluate`.

    Returns
    -------
    arviz.InferenceData or xarray.DataTree
        As from `pm.sample_prior_predictive`. ``prior`` holds the true values, drawn from
        `posterior` if there is one; ``prior_predictive`` the responses; and ``constant_data`` the
        settings. ``observed_data`` is NaN, as nothing has been observed yet.

    Examples
    --------
    >>> import numpy as np, pymc as pm
    >>> with pm.Model():
    ...     x = pm.Data("x", np.zeros(3))
    ...     y = pm.Normal("y", pm.Normal("slope") * x, 1.0, observed=np.zeros(3))
    ...     planned = simulate({"x": [1.0, -1.0]}, random_seed=1)
    >>> planned.prior_predictive["y"].shape
    (1, 500, 2)
    """
    count, rng = as_count(draws, "draws", MOST_DRAWS), np.random.default_rng(as_seed(random_seed))
    reader = DesignReader(model, data, posterior, None, [design])
    binding = reader.read(design, "the design")
    dag, own = binding.dag, binding.model
    with np.errstate(all="ignore"):
        with checking():
            experiment = binding.experiment()
            programs = Reader.of(binding, experiment)
        experiment = experiment.on_draws or experiment
        conditions = experiment.conditions(binding.examples[0])
        parameters = experiment.draw(rng.standard_normal((experiment.size, count)))
        noise = rng.standard_normal((experiment.noise_size, count))
        state = experiment.state(
            parameters, conditions, experiment.simulate(parameters, conditions, noise)
        )
        invalid = ~np.isfinite(experiment.log_likelihood(state, conditions, count).sum(0))
        variables, drawn = Variables(programs, state, count), {}
        for name in (name for name in variables if name in dag.aliases or name not in dag.data):
            with suppress(KeyError, ValueError, IndexError):  # it belongs to the old data alone
                drawn[dag.aliases.get(name, name)] = variables[name][None]
    notes = [
        note.replace("The estimate leaves them out", "Their responses mean nothing")
        for note in invalid_note(invalid.mean())
    ]
    warn_of([*binding.doubts, *binding.remarks, *notes, *reader.notes])
    measured = [n for n in drawn if n in own.responses or dag.sources([n]) & set(own.responses)]
    settings = {n: conditions.values[n][..., 0] for n in dag.data if n not in experiment.unused}
    for name in (name for name in settings if dag.old_value(name).dtype.kind in "iub"):
        settings[name] = (
            settings[name]
            if (settings[name] % 1).any()
            else settings[name].astype(dag.data[name].dtype)
        )
    unseen = {name: np.full(drawn[name].shape[2:], np.nan) for name in own.responses}
    sample = ("chain", "draw")
    simulated = as_container(
        {
            "prior": as_group(
                binding, {n: v for n, v in drawn.items() if n not in measured}, sample
            ),
            "prior_predictive": as_group(binding, {n: drawn[n] for n in measured}, sample),
            "observed_data": as_group(binding, unseen, ()),
            "constant_data": as_group(binding, as_shown(settings, dag.categories), ()),
        }
    )
    simulated.attrs["notes"] = "\n".join(binding.notes)
    return simulated
