"""What a session proposes, refuses and saves."""

import os
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from problems import discounting, location
from scipy import special

import pymc_ace as ace

pytestmark = pytest.mark.filterwarnings("error::pymc_ace.DesignWarning")
X = {"x": (-1, 2)}


def line(noise=1.0, spread=1.0):
    with pm.Model() as model:
        x, a, b = pm.Data("x", np.zeros(4)), pm.Normal("a"), pm.Normal("b", 0, spread)
        pm.Deterministic("at_three", a + 3 * b)
        pm.Normal("y", a + b * x, noise, observed=np.zeros(4))
    return model


def start(space=X, loss="sil", model=None, **options):
    return ace.Sequential(space, loss, model=model or line(), random_seed=1, **options)


def go_on(session, rounds):
    for _ in range(rounds):
        design = session.next()
        session.observe(design, {"y": 0.3 + 0.5 * design["x"]})
    return session


def state(session):
    return session.history.to_numpy().tolist(), session.posterior.posterior["b"].values.tolist()


def squared_error(design, draws):
    return (draws.posterior_mean("b") - draws["b"]) ** 2


def sign_of_slope(parameters):
    return np.column_stack([0 * parameters["b"], parameters["b"]])


@pytest.mark.parametrize(
    "loss",
    [
        *("sil", "sel", "d", "a", "e", "v"),
        ace.SIL(["b"]),
        ace.SIL(["at_three"]),
        ace.SEL(["b"]),
        ace.DOptimal(["b"], point={"a": 0}),
        ace.Custom(squared_error),
        ace.Decision(sign_of_slope),
        ace.Penalized("d", lambda design: 0.01 * design["x"].sum()),
    ],
    ids=lambda loss: loss if isinstance(loss, str) else type(loss).__name__,
)
def test_every_loss_turns_to_the_end_that_has_not_been_measured(loss):
    session = start({"x": (-1, 1)}, loss)
    session.observe({"x": [-1.0] * 12}, {"y": np.zeros(12)})
    assert session.next()["x"][0] > 0.8


def test_a_run_that_would_outrun_the_particles_is_still_well_placed():
    session = start(model=line(noise=1e-4))
    assert session.next()["x"] == pytest.approx([2], abs=0.02)
    assert np.sort(session.next(2)["x"]) == pytest.approx([-1, 2], abs=0.02)


def test_a_thin_ridge_is_found():
    session = ace.Sequential(**discounting(), random_seed=1)
    rng = np.random.default_rng(0)
    k, noise = np.exp(rng.normal(-4.25, 1.5, 200_000)), np.abs(rng.normal(0, 2, 200_000))
    weights = np.ones(len(k))

    def chance(now, delay):
        return 0.5 + 0.49 * special.erf((now - 100 / (1 + k * delay)) / (0.001 + noise))

    def gain(p):
        def entropy(q):
            return special.entr(q) + special.entr(1 - q)

        return entropy(np.average(p, weights=weights)) - np.average(entropy(p), weights=weights)

    for _ in range(7):
        design = session.next()
        y = design["now"] > 100 / (1 + 0.02 * design["delay"])
        session.observe(design, {"y": y})
        weights *= np.abs(1 - y - chance(**design))
    found = gain(chance(**session.next()))
    k, noise, weights = (values[weights > 1e-3 * weights.max()] for values in (k, noise, weights))
    assert found > 0.93 * max(
        gain(chance(now, d)) for now in np.arange(30, 70, 0.5) for d in (25, 50, 100)
    )


def test_two_sources_are_located():
    session, rng = (
        ace.Sequential(**location(), random_seed=1, particles=2048),
        np.random.default_rng(0),
    )
    sources = np.array([[-0.8, 0.5], [1.1, -0.3]])
    for _ in range(24):
        design = session.next()
        signal = 0.1 + (1 / (1e-4 + np.square(design["x"] - sources).sum(1))).sum()
        session.observe(design, {"y": rng.normal(np.log(signal), 0.5)})
    found = session.posterior.posterior["source"].to_numpy().reshape(-1, 2, 1, 2)
    assert np.median(np.linalg.norm(found - sources, axis=-1).min(1), axis=0).max() < 0.15
    assert list(session.history) == ["x[0]", "x[1]", "y"]


@pytest.mark.parametrize("n_runs", [4, 12])
def test_a_batch_is_the_best_for_the_posterior(n_runs):
    session = start({"x": (-1, 1)}, "d")
    session.observe({"x": [-1, -1]}, {"y": [0, 1]})
    wanted = [-1] * (n_runs // 2 - 1) + [1] * (n_runs // 2 + 1)
    assert np.sort(session.next(n_runs)["x"]) == pytest.approx(wanted, abs=1e-3)


def test_constraints_hold_in_each_batch_even_if_one_run_cannot_meet_them():
    assert start(constraints=lambda d: 1.5 - d["x"]).next()["x"] == pytest.approx([1.5], abs=0.01)
    assert start(constraints=lambda d: d["x"].sum() - 7).next(4)["x"].sum() >= 7 - 1e-9


def test_an_item_is_used_once():
    session = go_on(start({"x": ace.Levels([-1, 0, 1, 2], replace=False)}), 4)
    assert session.history["x"].tolist()[:2] == [2, -1]
    assert sorted(session.history["x"]) == [-1, 0, 1, 2]
    with pytest.raises(ValueError, match="only 0 have not been used"):
        session.next()


def test_a_long_list_is_scanned():
    items = np.random.default_rng(0).uniform(-3, 3, 3000)
    items[1234] = 9
    with pm.Model() as model:
        chosen = pm.Data("item", [0])
        p = pm.math.sigmoid(0.2 * pm.Normal("a") * pt.as_tensor(items)[chosen])
        pm.Bernoulli("y", p, observed=[0])
    assert start({"item": ace.Levels(range(3000))}, model=model).next()["item"].tolist() == [1234]


def test_labels_go_in_and_out():
    with pm.Model(coords={"site": ["east", "=west"]}) as model:
        at = pm.Data("at", [0, 1, 1], dims="run")
        pm.Normal("y", pm.Normal("b", dims="site")[at], 1, observed=np.zeros(3), dims="run")
    session = start({"at": ace.Levels(["east", "=west"])}, model=model)
    session.observe(pd.DataFrame({"at": ["east"] * 3}), {"y": [0.1, 0.2, 0.3]})
    session.observe(session.next(), {"y": 1})
    assert session.history["at"].tolist() == ["east"] * 3 + ["=west"]
    assert list(az.summary(session.posterior).index) == ["b[east]", "b[=west]"]
    with pytest.raises(ValueError, match="'north', which is not one of its labels"):
        session.observe({"at": ["north"]}, {"y": 1})


def test_a_model_of_one_size_is_run_whole():
    with pm.Model(coords={"arm": ["old", "new"]}) as model:
        users, rate = pm.Data("users", [5, 5], dims="arm"), pm.Beta("rate", 1, 1, dims="arm")
        pm.Binomial("won", users, rate, observed=[0, 0], dims="arm")
    session = start({"users": ace.Integers(0, 20, total=20)}, model=model)
    session.observe({"users": [200, 0]}, {"won": [50, 0]})
    assert session.next()["users"][1] >= 18
    assert session.posterior.posterior["rate"].mean(["chain", "draw"]).values == pytest.approx(
        [51 / 202, 0.5], abs=0.02
    )


def test_a_model_of_scalars():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("b") * pm.Data("x", 0.0), 1, observed=0.0)
    session = go_on(start(model=model), 3)
    assert session.history.to_dict("list") == {"x": [2, 2, 2], "y": [1.3] * 3}
    assert float(session.posterior.posterior["b"].mean()) == pytest.approx(7.8 / 13, abs=0.02)


def test_its_posterior_and_history_serve_other_calls_and_the_model_is_unchanged():
    model = line()
    session = start(model=model)
    assert list(session.history) == ["x", "y"] and session.history.empty
    go_on(session, 3)
    assert list(az.summary(session.posterior).index) == ["a", "b", "at_three"]
    rows = np.column_stack([np.ones(6), np.tile(session.history["x"], 2)])
    before, after = (np.linalg.slogdet(np.eye(2) + x.T @ x)[1] for x in (rows[:3], rows))
    again = ace.evaluate(session.history, posterior=session.posterior, model=model, random_seed=1)
    assert again.value == pytest.approx((before - after) / 2, abs=0.04)
    assert "3 runs so far" in repr(session)
    assert not model["x"].get_value().any()


@pytest.fixture(scope="module")
def counts():
    with pm.Model() as model:
        x, n = pm.Data("x", np.zeros(3)), pm.Data("n", [5, 5, 5])
        pm.Binomial("y", n, pm.math.sigmoid(pm.Normal("b") * x), observed=[0, 0, 0])
    session = start(data={"n": 5}, model=model)
    session.observe({"x": [1]}, {"y": [4]})
    return session


@pytest.mark.parametrize(
    ("design", "outcomes", "message"),
    [
        ({"x": [1]}, {"y": [1, 2]}, r"'y' in `outcomes` has shape \(2,\)"),
        ({"x": [1, 1]}, {"y": 1}, r"it needs \(2,\)"),
        ({"x": [1]}, {"y": [np.nan]}, "'y' in `outcomes` holds NaN"),
        ({"x": [np.nan]}, {"y": [1]}, "'x' in `design` holds NaN"),
        ({"x": [1]}, {"y": [6]}, r"\[6.\] of 'y' is impossible"),
        ({"x": [1]}, {"y": [-1]}, "impossible"),
        ({"x": [1]}, {"y": [0.5]}, "whole numbers"),
        ({"x": [1]}, {"y": ["yes"]}, "only numbers"),
        ({"x": [1]}, {"z": [1]}, "must give the values of 'y'"),
        ({"n": [5]}, {"y": [1]}, "lacks 'x'"),
        ({"x": [1], "w": [1]}, {"y": [1]}, "'w' in `design` is not a pm.Data"),
        ({"x": []}, {"y": []}, "no runs"),
    ],
)
def test_a_bad_report_raises_and_changes_nothing(counts, design, outcomes, message):
    before = state(counts), counts.next()
    with pytest.raises(ValueError, match=message):
        counts.observe(design, outcomes)
    assert (state(counts), counts.next()) == before


def test_outcomes_that_contradict_each_other_are_refused():
    with pm.Model() as model:
        pm.Bernoulli("y", 1.0 * (pm.Data("x", np.zeros(1)) > pm.Normal("b")), observed=[0])
    session = start(model=model)
    assert session.next()["x"] == pytest.approx([0], abs=0.03)
    session.observe({"x": 0}, {"y": 1})
    with pytest.raises(ValueError, match="given the earlier outcomes"):
        session.observe({"x": 1}, {"y": 0})


def process(x, b):
    gp = pm.gp.Marginal(cov_func=pt.exp(b) * pm.gp.cov.ExpQuad(1, 1.0))
    gp.marginal_likelihood("y", x[:, None], np.zeros(x.eval().shape), 0.3)


DEPENDENT = {
    "process": process,
    "carry-over": lambda x, b: pm.Normal("y", b * pt.cumsum(x), observed=0 * x.eval()),
    "trend": lambda x, b: pm.Normal("y", b * x + pt.arange(x.shape[0]), observed=0 * x.eval()),
    "centred": lambda x, b: pm.Normal("y", b * (x - x.mean()) + x, observed=0 * x.eval()),
    "shared noise": lambda x, b: pm.MvNormal(
        "y", b * x, pt.eye(x.shape[0]) + 1, observed=0 * x.eval()
    ),
    "latent": lambda x, b: pm.Normal(
        "y", b * x + pm.Normal("e", shape=x.shape).cumsum(), observed=0 * x.eval()
    ),
}


@pytest.mark.parametrize("count", [1, 5])
@pytest.mark.parametrize("kind", DEPENDENT)
def test_dependent_runs_are_refused_with_the_refit_loop(kind, count):
    with pm.Model() as model:
        DEPENDENT[kind](pm.Data("x", np.linspace(0, 1, count)), pm.Normal("b"))
    with pytest.raises(ace.UnsupportedModelError, match=r"'[ye]'.*pm\.sample.*`posterior=`"):
        start(model=model)


def test_a_model_without_a_placeholder_run_is_told_to_have_one():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("b") * pm.Data("x", np.zeros(0)), observed=np.zeros(0))
    with pytest.raises(ace.UnsupportedModelError, match=r"'y' has no runs.*one placeholder run"):
        start(model=model)


def fit():
    values = np.random.default_rng(0).normal(size=(2, 2, 500))
    return xr.Dataset({n: (("chain", "draw"), v) for n, v in zip("ab", values, strict=True)})


@pytest.mark.parametrize(
    "options",
    [
        {},
        {
            "space": {"x": ace.Levels([-1, 0.1, 1, 2, 3, 4], replace=False)},
            "loss": ace.SEL(at={"x": np.ones(2)}),
        },
        {"posterior": fit(), "particles": 1000},
    ],
)
@pytest.mark.parametrize("rounds", [0, 3])
def test_a_loaded_session_goes_on_as_the_unbroken_one(tmp_path, options, rounds):
    session = go_on(start(**options), rounds)
    session.save(tmp_path / "session.nc")
    loaded = ace.Sequential.load(tmp_path / "session.nc", model=line())
    assert state(go_on(loaded, 2)) == state(go_on(session, 2))


def test_functions_must_be_given_again(tmp_path):
    options = {
        "loss": ace.Penalized("sil", lambda d: 0.1 * d["x"].sum()),
        "constraints": [lambda d: 1 - d["x"]],
    }
    session, path = go_on(start(**options), 1), tmp_path / "session.nc"
    session.save(path)
    with pytest.raises(ValueError, match="Pass `loss=` and `constraints=`"):
        ace.Sequential.load(path, model=line())
    assert ace.Sequential.load(path, model=line(), **options).next() == session.next()


def test_only_its_own_model_and_kind_of_file_will_do(tmp_path, counts):
    path = tmp_path / "session.nc"
    go_on(start(), 2).save(path)
    with pytest.raises(ValueError, match="likelihood was different"):
        ace.Sequential.load(path, model=line(noise=2))
    with pytest.raises(ValueError, match="priors were different"):
        ace.Sequential.load(path, model=line(spread=2))
    with pytest.raises(ValueError, match=r"holds a session.*Sequential\.load"):
        ace.load(path)
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(ValueError, match="cut short"):
        ace.Sequential.load(path, model=line())


def test_the_same_prior_made_in_another_way_takes_the_outcomes_in_again(tmp_path):
    session = go_on(start(), 4)
    session.save(tmp_path / "session.nc")
    with pm.Model() as reordered:
        x, b, a = pm.Data("x", np.zeros(4)), pm.Normal("b"), pm.Normal("a")
        pm.Normal("y", a + b * x, 1, observed=np.zeros(4))
    loaded = ace.Sequential.load(tmp_path / "session.nc", model=reordered)
    ours, theirs = (
        az.summary(s.posterior).loc[["a", "b"], ["mean", "sd"]].astype(float)
        for s in (loaded, session)
    )
    assert np.allclose(ours, theirs, atol=0.04)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    session, path = start(), tmp_path / "session.nc"
    session.save(path)

    def full_disk(_):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        go_on(session, 1).save(path)
    assert ace.Sequential.load(path, model=line()).history.empty
    assert list(tmp_path.iterdir()) == [path]


def test_a_file_of_format_2_opens_and_goes_on():
    session = ace.Sequential.load(
        Path(__file__).parents[1] / "fixtures" / "format-2-session.nc", model=line()
    )
    assert session.history.to_dict("list") == {"x": [2, -1, -1], "y": [1.0, 0.0, 0.5]}
    assert float(session.posterior.posterior["b"].mean()) == pytest.approx(1.5 / 7, abs=0.06)
    assert session.next()["x"].tolist() == [2]
