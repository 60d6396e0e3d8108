"""The list of estimators."""

from pymc_ace.inference.base import Estimator
from pymc_ace.inference.enumeration import Summed
from pymc_ace.inference.grouped import Grouped
from pymc_ace.inference.grouped.shared import SharedGroups
from pymc_ace.inference.importance import Importance
from pymc_ace.inference.latent_gaussian import LatentGaussian
from pymc_ace.inference.latent_gaussian.shared import SharedScales
from pymc_ace.inference.learnt import Learnt
from pymc_ace.inference.nested import Nested
from pymc_ace.inference.refit import Refit
from pymc_ace.scoring.term import Term

# In order of preference: the first that suits a term and is adequate is taken.
ESTIMATORS: list[type[Estimator]] = [
    Summed,
    Nested,
    SharedGroups,
    SharedScales,
    LatentGaussian,
    Grouped,
    Importance,
    Learnt,
    Refit,
]


def on_prior_draws(term: Term, inner: int) -> Estimator:
    """Nested Monte Carlo on draws from the prior, which any likelihood allows."""
    term.experiment.require_likelihood("nested Monte Carlo")
    if Nested.applies(term):
        return Nested(term, inner)
    return Importance.from_prior(term, inner)
