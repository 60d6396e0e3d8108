"""Models written with `pymc.dims`, against their ordinary twins."""

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytest
import xarray as xr

import pymc_ace as ace
from pymc_ace.model.read import front

COORDS = {"site": ["east", "north", "west"], "term": ["a", "b"], "run": range(4)}
DESIGN = {"X": np.linspace(-1, 1, 10).reshape(5, 2), "at": [0, 1, 2, 2, 0]}


def named():
    with pm.Model(coords=COORDS) as model:
        x = pmd.Data("X", np.zeros((4, 2)), dims=("run", "term"))
        at = pmd.Data("at", np.zeros(4, int), dims="run")
        spread = pmd.HalfNormal("spread", 0.5)
        typical = pmd.Normal("typical", dims="term")
        slopes = pmd.Normal("slopes", typical, spread, dims=("term", "site"))  # it is transposed
        level = pmd.ZeroSumNormal("level", core_dims="site", dims="site")
        mean = pmd.Deterministic("mean", (x * slopes.isel(site=at)).sum("term") + level[at])
        pmd.Normal("y", mean, 1.0, observed=pmd.Data("seen", np.zeros(4), dims="run"))
    return model


def ordinary():
    with pm.Model(coords=COORDS) as model:
        x = pm.Data("X", np.zeros((4, 2)), dims=("run", "term"))
        at = pm.Data("at", np.zeros(4, int), dims="run")
        spread = pm.HalfNormal("spread", 0.5)
        typical = pm.Normal("typical", dims="term")
        slopes = pm.Normal("slopes", typical[:, None], spread, dims=("term", "site"))
        level = pm.ZeroSumNormal("level", dims="site")
        mean = pm.Deterministic("mean", (x * slopes.T[at]).sum(1) + level[at], dims="run")
        pm.Normal("y", mean, 1.0, observed=np.zeros(4), dims="run")
    return model


@pytest.mark.parametrize("loss", ["sil", ace.SEL(["typical"]), ace.SIL(["level"])])
def test_a_loss_is_that_of_the_ordinary_model(loss):
    ours, wanted = (
        ace.evaluate(DESIGN, loss, model=make(), draws=1024, random_seed=1)
        for make in (named, ordinary)
    )
    assert ours.value == pytest.approx(wanted.value, abs=3 * np.hypot(ours.mcse, wanted.mcse))


def test_the_ordinary_form_has_the_same_names_and_density():
    model = named()
    lowered = front.read(model, None)[0].model
    assert lowered.named_vars_to_dims == model.named_vars_to_dims
    rng = np.random.default_rng(0)
    point = {name: rng.normal(size=v.shape) for name, v in model.initial_point(0).items()}
    densities = [m.compile_logp(mode="FAST_COMPILE")(point) for m in (model, lowered)]
    assert densities[0] == pytest.approx(densities[1])
    assert type(model["X"].type).__name__ == "XTensorType"


def test_a_search_takes_labels_and_a_posterior():
    with pm.Model(coords=COORDS) as model:
        at = pmd.Data("at", np.zeros(4, int), dims="run")
        noise = pm.HalfNormal("noise")  # the two kinds mix
        mean = pmd.Normal("level", dims="site")[at]
        pmd.Normal("y", mean, noise, observed=pmd.as_xtensor(np.zeros(4), dims=("run",)))
    z = np.random.default_rng(0).standard_normal((1, 1000, 4))
    draws = xr.Dataset(
        {
            "level": (("chain", "draw", "site"), z[..., :3] * [0.01, 0.01, 1]),
            "noise": (("chain", "draw"), np.exp(0.01 * z[..., 3])),
        }
    )
    space = {"at": ace.Levels(COORDS["site"])}
    result = ace.optimize(
        space, n_runs=3, posterior=draws, model=model, starts=1, random_seed=1, progressbar=False
    )
    assert list(result.to_dataframe()["at"]) == ["west"] * 3
    assert result.loss.value == pytest.approx(-np.log(4) / 2, abs=0.04)


def test_a_censored_response():
    models = []
    for module in (pmd, pm):
        with pm.Model(coords=COORDS) as model:
            mean = module.Normal("b") * module.Data("x", np.zeros(4), dims="run")
            seen = module.Data("seen", np.zeros(4), dims="run")
            module.Censored("y", module.Normal.dist(mean, 1.0), lower=0, upper=None, observed=seen)
        models.append(model)
    ours, wanted = (ace.evaluate({"x": [1, 2]}, model=m, draws=4096, random_seed=1) for m in models)
    assert ours.value == pytest.approx(wanted.value, abs=0.02)


def test_a_restricting_transform_is_refused():
    with pm.Model(coords=COORDS) as model:
        slope = pmd.Normal("b", transform=pmd.transforms.log_transform)
        x = pmd.Data("x", np.zeros(4), dims="run")
        pmd.Normal("y", slope * x, observed=pmd.as_xtensor(np.zeros(4), dims=("run",)))
    with pytest.raises(ace.UnsupportedModelError, match="with a transform of its own"):
        ace.evaluate({"x": [1.0]}, model=model)
