"""The list of estimators."""

from pymc_ace.estimators.base import Estimator
from pymc_ace.estimators.grouped import Grouped
from pymc_ace.estimators.grouped.shared import SharedGroups
from pymc_ace.estimators.importance import Importance
from pymc_ace.estimators.nested import Nested
from pymc_ace.estimators.simulated import Term
from pymc_ace.estimators.summed import Summed

# In order of preference: the first that suits a term and is adequate is taken.
ESTIMATORS: list[type[Estimator]] = [Summed, Nested, SharedGroups, Grouped, Importance]


def on_prior_draws(term: Term, inner: int) -> Estimator:
    """Nested Monte Carlo on draws from the prior, which any term allows."""
    if Nested.applies(term):
        return Nested(term, inner)
    return Importance.from_prior(term, inner)
