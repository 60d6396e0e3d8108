from dataclasses import replace

import numpy as np
import pytest
from reference import linear_model

from pymc_ace.api.specification import specify
from pymc_ace.expected_loss import Sample, Scheme
from pymc_ace.search.method import ACE
from pymc_ace.search.refine import best_refined
from pymc_ace.search.start import Start


class Function(Sample):
    def __init__(self, function):
        self.function = function

    def losses(self, design):
        return np.array([self.function(design["x"][0])])


def scheme_of(function, finer=None):
    return Scheme("toy", lambda seed, level: Function(function), 1e-3, exact=True, finer=finer)


@pytest.mark.parametrize("curvature", [0.2, 1, 5])
def test_the_finer_scheme_picks_the_optimum_and_moves_it(curvature):
    """The stand-in prefers −1 to 1. The truth has its better minimum at 1.2."""
    finer = scheme_of(lambda x: min((x + 1) ** 2, (x - 1.2) ** 2 - 1))
    stand_in = scheme_of(lambda x: curvature * min((x + 1) ** 2, (x - 1) ** 2 + 1), finer)
    model = linear_model(lambda x: x[:, None], 1, 1)
    problem = specify({"x": (-2, 2)}, "d", model=model).problem(ACE(tolerance=1e-5))
    ranked = [
        Start(k, np.array([x]), trace=(k,), converged=True) for k, x in enumerate([-1.0, 1.0])
    ]
    x, settled = best_refined(replace(problem, scheme=stand_in), ranked, np.inf)
    assert settled and x == pytest.approx(1.2, abs=0.03)
