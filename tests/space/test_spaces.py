"""Design spaces: every returned design is feasible, and impossible spaces are explained."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pymc_ace as ace

QUIET = {"random_seed": 1, "progressbar": False, "cores": 1, "starts": 2}


def plane(runs=4):
    with pm.Model(coords={"factor": ["heat", "time"]}) as model:
        x, beta = (
            pm.Data("x", np.zeros((runs, 2)), dims=("run", "factor")),
            pm.Normal("beta", shape=3),
        )
        pm.Normal("y", beta[0] + x @ beta[1:], observed=np.zeros(runs), dims="run")
    return model


def rows(design):
    return sorted(map(tuple, np.round(design, 4).tolist()))


@pytest.mark.filterwarnings("error::pymc_ace.DesignWarning")
@given(
    st.integers(0, 10**6),
    st.sampled_from(["box", "columns", "mixture"]),
    st.booleans(),
    st.integers(0, 2),
)
def test_designs_are_feasible_in_random_spaces(seed, kind, constrained, n_fixed):
    rng, runs = np.random.default_rng(seed), 4
    with pm.Model() as model:
        mean = pm.Data("x", np.zeros((runs, 3))) @ pm.Normal("beta", shape=3)
        pm.Normal("y", mean, observed=np.zeros(runs))
    inside = rng.dirichlet([3, 3, 3], runs)  # a design that each space is built around
    lower, upper = inside - rng.uniform(0.01, 0.4, (2, runs, 3)) * np.array([1, -1])[:, None, None]
    levels = np.r_[inside[:, 0], rng.uniform(-1, 1, 2)]
    columns = {0: ace.Levels(levels), 1: (lower[:, 1], upper[:, 1]), 2: (lower[:, 2], upper[:, 2])}
    space = {"box": (lower, upper), "columns": columns, "mixture": ace.Simplex(lower, upper)}[kind]
    direction = rng.normal(size=3)
    constraints = [
        lambda d: (inside @ direction).max() + 0.05 - d["x"] @ direction,
        lambda d: (inside**2).sum() + 0.05 - (d["x"] ** 2).sum(),
    ][: 2 * constrained]
    fixed = {"x": inside[:n_fixed]} if n_fixed else None
    settings = QUIET | {"starts": 1, "method": ace.ACE(max_sweeps=2)}
    x = ace.optimize(
        {"x": space}, "a", fixed=fixed, constraints=constraints, model=model, **settings
    ).design["x"]

    np.testing.assert_array_equal(x[:n_fixed], inside[:n_fixed])
    bounded = slice(kind == "columns", None)
    assert ((x >= lower) & (x <= upper))[:, bounded].all()
    assert kind != "columns" or np.isin(x[:, 0], levels).all()
    assert kind != "mixture" or (np.allclose(x.sum(1), 1, rtol=0, atol=1e-12) and (x >= 0).all())
    assert all(np.min(constraint({"x": x})) >= 0 for constraint in constraints)


def test_levels_beside_a_continuous_column():
    space = {"x": {"time": (0, 2), "heat": ace.Levels([20, 25, 40])}}
    design = ace.optimize(space, "d", model=plane(), **QUIET).design["x"]
    assert rows(design) == [(20, 0), (20, 2), (40, 0), (40, 2)]


def test_levels_index_a_coefficient():
    with pm.Model() as model:
        kind = pm.Data("kind", np.zeros(3, int))
        pm.Normal("y", pm.Normal("effect", 0, [1, 1, 0.01, 1])[kind], observed=np.zeros(3))
    result = ace.optimize({"kind": ace.Levels(range(4))}, model=model, **QUIET)
    assert sorted(result.design["kind"]) == [0, 1, 3]
    pm.set_data(result.design, model=model)
    with pytest.raises(ValueError, match=r"'kind'.*Levels"):
        ace.optimize({"kind": (0, 3)}, model=model, **QUIET)


def test_a_budget_of_trials_is_shared_out():
    with pm.Model() as model:
        trials = pm.Data("trials", [1, 1])
        pm.Binomial(
            "y", trials, pm.Beta("p", 2, 2, shape=2)[pm.Data("arm", [0, 1])], observed=[0, 0]
        )
    loss, budget = ace.AOptimal(point={"p": [0.5, 0.1]}), lambda d: 16 - d["trials"].sum()
    result = ace.optimize(
        {"trials": ace.Levels(range(1, 20))}, loss, constraints=[budget], model=model, **QUIET
    )
    assert result.design["trials"].tolist() == [10, 6]  # in proportion to the sds, 0.5 and 0.3


def test_a_split_plot_sets_one_factor_once_per_block():
    with pm.Model() as model:
        oven, block = pm.Data("oven", np.zeros(2), dims="block"), np.repeat([0, 1], 2)
        x, beta = pm.Data("x", np.zeros(4), dims="run"), pm.Normal("beta", shape=3)
        pm.Normal(
            "y", beta[0] + beta[1] * oven[block] + beta[2] * x, observed=np.zeros(4), dims="run"
        )
    design = ace.optimize({"oven": (-1, 1), "x": (-1, 1)}, "d", model=model, **QUIET).design
    assert rows(np.column_stack([design["oven"][block], design["x"]])) == [
        (-1, -1),
        (-1, 1),
        (1, -1),
        (1, 1),
    ]


def test_fixed_runs_are_completed_to_a_factorial():
    fixed = {"x": [[-1, -1], [1, 1]]}
    design = ace.optimize({"x": (-1, 1)}, "d", fixed=fixed, model=plane(), **QUIET).design["x"]
    assert design[:2].tolist() == fixed["x"]
    assert rows(design[2:]) == [(-1, 1), (1, -1)]


def test_a_forbidden_corner():
    corner = [lambda d: 1 - d["x"].sum(1), lambda d: d["x"].sum(1) + 5]
    design = ace.optimize({"x": (0, 1)}, "d", constraints=corner, model=plane(3), **QUIET).design
    assert rows(design["x"]) == [(0, 0), (0, 1), (1, 0)]


def test_spaced_times_crowd_the_best_end():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("b") * pm.Data("t", [0, 0, 0, 0]), 3, observed=np.zeros(4))
    apart = [lambda d: np.diff(np.sort(d["t"])) - 0.25]
    times = ace.optimize({"t": (0, 1.2)}, constraints=apart, model=model, **QUIET).design["t"]
    np.testing.assert_allclose(np.sort(times), [0.45, 0.7, 0.95, 1.2], atol=2e-3)
    assert apart[0]({"t": times}).min() >= 0


@pytest.mark.parametrize("bounds", [(0, 2), (-3, 2)])
def test_the_search_avoids_where_the_model_is_invalid(bounds):
    with pm.Model() as model:
        mean = pm.Normal("b") * pt.log(pm.Data("x", np.ones(6)))
        pm.Bernoulli("y", logit_p=mean, observed=np.zeros(6))
    with pytest.warns(ace.DesignWarning, match="invalid in part"):
        result = ace.optimize({"x": bounds}, model=model, **QUIET)
    assert (result.design["x"] > 0).all()
    assert -np.log(64) < result.loss.value < -0.5


def test_the_search_avoids_an_overflowing_rate():
    with pm.Model() as model:
        pm.Poisson("y", pt.exp(pm.Uniform("b", 1, 2) * pm.Data("x", [1.0])), observed=[0])
    with pytest.warns(ace.DesignWarning, match="invalid in part"):
        result = ace.optimize({"x": (0, 1000)}, "d", model=model, **QUIET)
    assert 10 < result.design["x"][0] < 15.1
    assert np.isfinite(result.loss.value)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"space": {"x": (1, -1)}}, "'x' are reversed"),
        ({"space": {"x": (0, np.inf)}}, "'x' is not finite"),
        ({"space": {"x": (np.nan, 1)}}, "'x' is not finite"),
        ({"space": {"x": ([0, 0, 0], 1)}}, r"'x' has shape \(3,\)"),
        ({"space": {"x": [0, 1, 2]}}, "Levels"),
        ({"space": {"x": {"heat": (0, 1)}}}, "lacks the columns 'time'"),
        ({"space": {"x": {"cold": (0, 1)}}}, "no column 'cold'"),
        ({"space": {"x": ace.Simplex(lower=0.6)}}, "No mixture fits"),
        ({"space": {"x": (1, 1)}}, "nothing to choose"),
        ({"constraints": [lambda d: d["x"].sum() - 9]}, "No design .* constraint 0"),
        ({"constraints": [lambda d: d["x"] < 0]}, "not bool"),
        ({"constraints": [3]}, "must be a function"),
        ({"start": {"x": np.full((4, 2), 2)}}, r"`start`, x\[0, 0\] = 2 is outside"),
        ({"start": {"x": np.full((4, 2), np.nan)}}, "NaN"),
        (
            {"start": {"x": np.ones((4, 2))}, "constraints": [lambda d: -d["x"]]},
            "`start` is outside",
        ),
        ({"fixed": {"x": [[0, 5]]}}, r"`fixed`, x\[0, 1\] = 5 is outside"),
        ({"fixed": {"x": np.zeros((4, 2))}}, "leaves none"),
        ({"fixed": {"x": [[0.5, 1]]}, "space": {"x": ace.Levels([0, 1])}}, "not one of its levels"),
        ({"n_runs": 0}, "n_runs"),
        ({"n_runs": 10**9}, "limit"),
        ({"starts": 10**9}, "starts"),
        ({"max_time": -1}, "max_time"),
    ],
)
def test_bad_spaces_are_explained(keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ace.optimize(**{"space": {"x": (-1, 1)}, "model": plane(), **QUIET} | keywords)


def test_empty_levels():
    with pytest.raises(ValueError, match="Levels is empty"):
        ace.Levels([])
