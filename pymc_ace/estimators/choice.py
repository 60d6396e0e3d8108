"""Choose among the estimators, by pilot runs that look at the inner weights."""

from collections.abc import Sequence

from pymc_ace.estimators.base import Estimator, Pilot, Term
from pymc_ace.estimators.grouped import Grouped
from pymc_ace.estimators.grouped.shared import SharedGroups
from pymc_ace.estimators.importance import Importance, Proposal
from pymc_ace.estimators.nested import Nested
from pymc_ace.estimators.summed import Summed

# In order of preference: the first that applies and is adequate is taken.
ESTIMATORS: list[type[Estimator]] = [Summed, Nested, SharedGroups, Grouped, Importance]

_UNSHARED_INNER = 256
_NEEDS = {
    "summed": "The summed estimator needs the SIL of all parameters, and discrete responses with "
    "at most 2**22 outcomes in all",
    "importance": "Importance sampling needs continuous parameters with standard priors",
}


def plain(term: Term, inner: int) -> Estimator:
    """Nested Monte Carlo on draws from the prior, which any term allows."""
    return Nested(term, inner) if Nested.applies(term) else Importance(term, inner, Proposal(0))


def choose(term: Term, pilot: Pilot) -> tuple[Estimator, float]:
    """The estimator for a term, and its shortfall, which is at most 1 if it is adequate."""
    tried = []
    suited = [kind for kind in ESTIMATORS if kind.suits(term)]
    spare = [kind for kind in ESTIMATORS if kind not in suited and kind.applies(term)]
    for kind in suited if pilot.for_search else suited + spare:
        if found := kind.tuned(term, pilot):
            if found[1] <= 1:
                return found
            tried.append(found)
    return min(tried, key=lambda found: found[1])


def forced(name: str, terms: Sequence[Term], pilot: Pilot) -> list[Estimator]:
    """The estimators that a user has asked for by name."""
    kind, chosen = next(kind for kind in ESTIMATORS if kind.name == name), []
    for term in terms:
        if found := kind.applies(term) and kind.tuned(term, pilot):
            chosen.append(found[0])
        elif kind is Nested:
            chosen.append(plain(term, pilot.inner or _UNSHARED_INNER))
        else:
            raise ValueError(f"{_NEEDS[name]}. Leave `estimator` unset.")
    return chosen
