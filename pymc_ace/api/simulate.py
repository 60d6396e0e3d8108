"""The data that a planned experiment may give."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_ace.api.designs import DesignReader
from pymc_ace.api.study import Study
from pymc_ace.arguments import MOST_DRAWS, as_count, as_seed, warn_of
from pymc_ace.results.result import Result
from pymc_ace.studies.predictive import prior_predictive


def simulate(
    design: Mapping[str, Any] | pd.DataFrame | Result | None = None,
    *,
    draws: int = 500,
    data: Mapping[str, Any] | None = None,
    posterior: Any = None,
    model: Any = None,
    random_seed: Any = None,
    sizes: Mapping[str, int] | None = None,
    truth: Mapping[str, Any] | None = None,
    pilot: Any = None,
) -> Any:
    """Draw parameters, and the responses that the design would give under each.

    Parameters
    ----------
    design
        A dict from `pm.Data` name to array, a run sheet, or a `Result`. Default: the model's own
        inputs, as they stand.
    draws
        The number of independent experiments. The other arguments are those of `evaluate`.

    Returns
    -------
    arviz.InferenceData or xarray.DataTree
        As from `pm.sample_prior_predictive`. ``prior`` holds the true values, wherever they came
        from; ``prior_predictive`` the responses; and ``constant_data`` the settings.
        ``observed_data`` is NaN, as nothing has been observed yet.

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
    design = {} if design is None else design
    count = as_count(draws, "draws", MOST_DRAWS)
    rng = np.random.default_rng(as_seed(random_seed))
    study = Study(
        model=model,
        data=data,
        posterior=posterior,
        sizes=sizes,
        truth=truth,
        pilot=pilot,
        others=[design],
    )
    reader = DesignReader(study, loss=None)
    binding = study.simulating(reader.read(design, "the design"))
    simulated, warnings = prior_predictive(binding, count, rng)
    warn_of([*warnings, *reader.warnings_about(design, "the design")])
    return simulated
