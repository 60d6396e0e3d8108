"""One sample of the scales for many data sets gives the posteriors that each one's own does."""

import numpy as np
import pymc as pm
import pytest

import pymc_ace as ace
from pymc_ace.api.specification import specify
from pymc_ace.inference.latent_gaussian import LatentGaussian
from pymc_ace.inference.latent_gaussian.shared import SharedScales

SUBJECT, ITEM = np.divmod(np.arange(48), 6)
DESIGN = {"x": np.where((SUBJECT + ITEM) % 2, 0.5, -0.5)}


def crossed(response):
    with pm.Model() as model:
        x = pm.Data("x", DESIGN["x"])
        subjects = pm.Normal("u", 0, pm.HalfCauchy("spread", 1), shape=8)
        mean = pm.Normal("effect") * x + subjects[SUBJECT] + pm.Normal("w", 0, 0.5, shape=6)[ITEM]
        response("y", mean, pm.LogNormal("sd"), observed=np.ones(48))
    return model


def curve(response):
    """It has no groups, and replicates that are pooled."""
    with pm.Model() as model:
        mean = pm.Normal("effect") * pm.math.exp(
            pm.HalfNormal("spread") * pm.Data("x", DESIGN["x"])
        )
        response("y", mean, pm.LogNormal("sd"), observed=np.ones(48))
    return model


@pytest.mark.parametrize(
    ("build", "response"), [(crossed, pm.Normal), (crossed, pm.LogNormal), (curve, pm.Normal)]
)
def test_the_evidence_and_the_moments_agree(build, response):
    truth = {"effect": 0.5, "spread": 0.7, "sd": 0.5}
    given = {"model": build(response), "truth": truth}
    [term] = specify({"x": (-1, 1)}, ace.SEL(["effect"]), **given).loss.terms
    data = term.simulation(8, seed=0).run(DESIGN, term.free).data
    assert SharedScales.applies(term)
    shared = SharedScales(term, 4096, points=1024).infer(data, seed=1)
    own = LatentGaussian(term, 4096, each=8).infer(data, seed=1)
    np.testing.assert_allclose(shared.log_evidence, own.log_evidence, atol=0.1)

    def moments(posteriors):
        values = np.array([posteriors.parameters[name] for name in truth])
        return posteriors.average(values), np.sqrt(posteriors.variances(values)[0])

    mean, sd = moments(own)
    shared_mean, shared_sd = moments(shared)
    assert np.abs((shared_mean - mean) / sd).max() < 0.2
    np.testing.assert_allclose(shared_sd, sd, rtol=0.15)
