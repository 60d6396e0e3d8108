"""Compare our new runs with what the package that built the model predicts for them.

A front end rebuilds the model of Bambi or pymc-marketing. Any slip in that, or any change in a
later version of the package, shows as a different prediction from the same few draws.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_ace.arrays import Array, Design
from pymc_ace.errors import UnsupportedModelError

DRAWS = 4
TOLERANCE = 1e-5  # of the largest value: the two sides round differently


@dataclass(frozen=True)
class NewRuns:
    """A design, and a few experiments simulated at it. Draws are on the last axis.

    Attributes
    ----------
    data
        The value of every input in the new runs. Labels are held as numbers.
    given
        The inputs that the design or `data=` sets.
    dates
        Those of the new runs, if they go on from dated old ones.
    parameters, responses
        Draws of the free variables, and the responses that each draw gave.
    deterministic
        From a Deterministic's name to our values for it.
    log_likelihood
        From a response's name to our log-density for each of its cells, by PyMC's `logp`.
    """

    n_runs: int
    data: Design
    given: list[str]
    dates: pd.DatetimeIndex | None
    parameters: Design
    responses: Design
    deterministic: Callable[[str], Array]
    log_likelihood: Callable[[str], Array]


def require_agreement(
    package: str, subject: str, ours: Array, theirs: Array, slack: float = 0
) -> None:
    """Refuse the model unless both sides give `subject` the same values, give or take `slack`."""
    if ours.shape == theirs.shape:
        finite = np.isfinite(theirs)
        allowed = slack + TOLERANCE * np.abs(theirs[finite]).max(initial=0)
        if np.allclose(ours[finite], theirs[finite], rtol=0, atol=allowed):
            return
    raise UnsupportedModelError(
        f"For the new runs, {subject} differs from what {package} itself predicts, so no loss "
        "would be right. This model, or this version of the package, is not covered. Write the "
        "model in PyMC, with the settings as pm.Data."
    )
