"""`evaluate` against exact values. tests/benchmarks/accuracy.py does the same at default size."""

import numpy as np
import pymc as pm
import pytest
from closed_forms import CASES, build, linear
from problems import PROBLEMS, PUBLISHED, V_HELICOPTER, poisson_design
from scipy import stats

import pymc_ace as ace

pytestmark = pytest.mark.filterwarnings("error::pymc_ace.DesignWarning")


@pytest.mark.parametrize("name", CASES)
def test_closed_form(name):
    keywords, truth, allowed = build(name)
    estimate = ace.evaluate(**keywords, draws=2048, random_seed=1)
    assert estimate.reliable
    assert estimate.value == pytest.approx(truth, abs=allowed)


# The paper's designs, scored by a separate program in NumPy and SciPy alone.
@pytest.mark.parametrize(
    ("problem", "x", "score"),
    [
        ("potato", PUBLISHED["potato"], -2.566),
        ("potato-d", PUBLISHED["potato-d"], 17.72),
        ("poisson-0.5", PUBLISHED["poisson-0.5"], -5.117),
        ("poisson-0.5", poisson_design([-0.6, 0.6, -0.6, 0.6, -0.6]), -5.100),
        ("poisson-0.75", PUBLISHED["poisson-0.75"], -7.789),
        ("helicopter", PUBLISHED["helicopter"], 0.2198),
        ("helicopter", V_HELICOPTER, 0.2479),
    ],
)
def test_published_designs(problem, x, score):
    arguments = PROBLEMS[problem]()
    estimate = ace.evaluate({"x": x}, arguments["loss"], model=arguments["model"], random_seed=1)
    assert estimate.value == pytest.approx(score, rel=0.003)


@pytest.mark.parametrize(("nats", "loss"), [(1, "sil"), (1, "sel"), (15, "sil"), (15, "sel")])
def test_spread_over_seeds_matches_the_standard_error(nats, loss):
    keywords, truth = linear(3, nats, loss)
    estimates = [ace.evaluate(**keywords, draws=512, random_seed=seed) for seed in range(50)]
    values = np.array([estimate.value for estimate in estimates])
    reported = np.sqrt(np.mean([estimate.mcse**2 for estimate in estimates]))
    assert 0.7 < values.std(ddof=1) / reported < 1.35
    assert abs(values.mean() - truth) < reported


def test_plain_nesting_of_an_informative_experiment_is_flagged():
    keywords, _ = linear(2, 15, "sil")
    with pytest.warns(ace.DesignWarning, match="not reliable"):
        estimate = ace.evaluate(**keywords, draws=(256, 1000), random_seed=1)
    assert not estimate.reliable
    assert estimate.ess < 2
    assert "unreliable" in str(estimate)


def test_both_modes_of_a_symmetric_posterior_count():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("w") ** 2 * pm.Data("x", [1.0]), 1e-5, observed=[0.0])
    estimate = ace.evaluate({"x": [1.0]}, draws=2048, model=model, random_seed=1)
    gain = stats.chi2(1).entropy() - stats.norm(scale=1e-5).entropy()
    assert estimate.value == pytest.approx(-gain, abs=0.03)


def test_an_infinite_variance_is_flagged():
    with pm.Model() as model:
        a, b = pm.Normal("a"), pm.Normal("b")
        pm.Deterministic("ratio", a / b)
        pm.Normal("y", a + b * pm.Data("x", [0.0, 1.0]), 3, observed=[0.0, 0.0])
    with pytest.warns(ace.DesignWarning, match="infinite"):
        estimate = ace.evaluate(
            {"x": [0, 1]}, ace.SEL(["ratio"]), draws=4096, model=model, random_seed=1
        )
    assert not estimate.reliable
