"""Bambi models, against Bambi's own likelihood and the same models written by hand."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from scipy import stats

import pymc_ace as ace
from pymc_ace.api.designs import DesignReader
from pymc_ace.api.study import Study
from pymc_ace.model.priors.posterior import as_container

bmb = pytest.importorskip("bambi")
SITES = ["east", "north", "west"]
QUICK = {"starts": 1, "cores": 1, "random_seed": 1, "progressbar": False}


def rows(count, seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "dose": rng.uniform(1, 12, count),
            "age": rng.normal(40, 5, count),
            "site": rng.permutation(np.resize(SITES, count)),
            "ward": rng.permutation(np.resize([10, 20, 30, 50], count)),
            "n": rng.integers(4, 9, count),
        }
    )
    return frame.assign(
        y=1 + 0.3 * frame.dose + rng.normal(size=count),
        k=rng.binomial(frame.n, 0.4),
        hit=rng.integers(2, size=count),
        grade=pd.Categorical(np.resize(["low", "mid", "top"], count), ordered=True),
    )


OLD, NEW = rows(40, 0), rows(6, 1)


def made_up_posterior(model, count=2000):
    """Draws under the names and dimensions that `fit` returns, without the time of a fit."""
    model.build()
    graph, rng, draws = model.backend.model, np.random.default_rng(0), {}
    for rv in graph.free_RVs:
        name = rv.name.removesuffix("_offset")
        dims = graph.named_vars_to_dims.get(name, ())
        coords = {dim: list(graph.coords[dim]) for dim in dims}
        values = 0.08 * rng.standard_normal((1, count, *map(len, coords.values())))
        if name == "threshold":
            values = values + np.arange(values.shape[-1])
        elif graph.rvs_to_transforms[rv] is not None:
            values = np.exp(values) * (0.1 if "|" in name else 1)
        draws[name] = xr.DataArray(values, {"chain": [0], "draw": range(count)} | coords)
    return xr.Dataset(draws)


def in_container(draws):
    return as_container({"posterior": draws})


def our_log_likelihood(model, draws, frame, observed):
    """(runs, draws), up to a term for each run."""
    binding = DesignReader(Study(model=model, posterior=draws, others=[frame]), None).read(
        frame, "the design"
    )
    experiment, dag = binding.experiment(), binding.dag
    values = {
        name: draws[dag.shown(name)].isel(chain=0).transpose(*dag.dims.get(name, ()), "draw").values
        for name in dag.free
    }
    [response] = experiment.responses
    conditions = experiment.conditions(binding.examples[0])
    given = {response.name: np.asarray(observed, dtype=float)[:, None]}
    return response.logp(experiment.state(values, conditions, given))


def centred(log_likelihood):
    return log_likelihood - log_likelihood.mean(-1, keepdims=True)


def column(name):
    return pm.Data(name + "_", NEW[name].to_numpy())


def levels(name):
    return pm.Data(name + "_", np.searchsorted(np.unique(OLD[name]), NEW[name]))


def treatment(v, name):
    return pm.math.concatenate([[0.0], v[name]])[levels("site")]


def fixed_columns(old_to_new):
    return pm.Data("basis_", old_to_new(OLD.dose.to_numpy(), NEW.dose.to_numpy()))


def orthogonal(old, new):
    r = np.linalg.qr(np.vander(old, 3, increasing=True))[1]
    return (np.vander(new, 3, increasing=True) @ np.linalg.inv(r) * np.sign(np.diag(r)))[:, 1:]


def splines(old, new):
    from scipy.interpolate import BSpline

    knots = np.r_[[old.min()] * 4, np.median(old), [old.max()] * 4]
    return BSpline.design_matrix(new, knots, 3, extrapolate=True).toarray()[:, 1:]


def normal(v, mean, sigma=None):
    sigma = v["sigma"] if sigma is None else sigma
    pm.Normal("y", v["Intercept"] + mean, sigma, observed=NEW.y.to_numpy())


def by_dose_and_site(v):
    dose, site = column("dose"), levels("site")
    level, slope = (pm.math.concatenate([[0.0], v[n]])[site] for n in ("site", "dose:site"))
    normal(v, level + (v["dose"] + slope) * dose)


def by_ward(v):
    ward = levels("ward")
    normal(v, v["1|ward"][ward] + (v["dose"] + v["dose|ward"][ward]) * column("dose"))


def with_changing_noise(v):
    dose = column("dose")
    normal(v, v["dose"] * dose, np.exp(v["sigma_Intercept"] + v["sigma_dose"] * dose))


FORMULAS = {
    "categorical": (
        ["hit ~ dose + site"],
        "bernoulli",
        lambda v: pm.Bernoulli(
            "y",
            logit_p=v["Intercept"] + v["dose"] * column("dose") + treatment(v, "site"),
            observed=NEW.hit.to_numpy(),
        ),
    ),
    "interaction": (["y ~ dose * site"], "gaussian", by_dose_and_site),
    "scale": (
        ["y ~ scale(age) + np.log(dose)"],
        "gaussian",
        lambda v: normal(
            v,
            v["scale(age)"] * (column("age") - OLD.age.mean()) / OLD.age.std(ddof=0)
            + v["np.log(dose)"] * np.log(column("dose")),
        ),
    ),
    "poly": (
        ["y ~ poly(dose, 2)"],
        "gaussian",
        lambda v: normal(v, fixed_columns(orthogonal) @ v["poly(dose, 2)"]),
    ),
    "bs": (
        ["y ~ bs(dose, df=4)"],
        "gaussian",
        lambda v: normal(v, fixed_columns(splines) @ v["bs(dose, df=4)"]),
    ),
    "offset": (
        ["k ~ dose + offset(np.log(n))"],
        "poisson",
        lambda v: pm.Poisson(
            "y",
            column("n") * np.exp(v["Intercept"] + v["dose"] * column("dose")),
            observed=NEW.k.to_numpy(),
        ),
    ),
    "trials": (
        ["p(k, n) ~ dose"],
        "binomial",
        lambda v: pm.Binomial(
            "y",
            column("n"),
            logit_p=v["Intercept"] + v["dose"] * column("dose"),
            observed=NEW.k.to_numpy(),
        ),
    ),
    "groups": (["y ~ dose + (1 + dose|ward)"], "gaussian", by_ward),
    "distributional": (["y ~ dose", "sigma ~ dose"], "gaussian", with_changing_noise),
}
OTHERS = [
    ("y ~ 0 + C(ward) + S(site):I(dose ** 2 - 1) + center(age)", "t"),
    ("y ~ poly(dose, 3, raw=True) + binary(site, 'west') + I(site == 'east')", "gaussian"),
    ("y ~ bs(dose, degree=1, knots=knots) + (0 + site|ward) + (1|ward:site)", "gaussian"),
    ("p(k, 9) ~ site + offset(0.5)", "beta_binomial"),
    ("k ~ scale(np.sqrt(dose)):age", "negativebinomial"),
    ("grade ~ dose + site", "cumulative"),
    ("grade ~ dose + site", "categorical"),
    ("site['west'] ~ dose", "bernoulli"),
    ("p(k, k + n) ~ dose", "binomial"),
]


def bambi_model(formulas, family, frame=OLD, **options):
    namespace = {"knots": [4, 8]}
    return bmb.Model(bmb.Formula(*formulas), frame, family, extra_namespace=namespace, **options)


@pytest.mark.parametrize(
    ("formulas", "family"), [f[:2] for f in FORMULAS.values()] + [([f], k) for f, k in OTHERS]
)
def test_the_likelihood_of_new_rows_is_bambis_own(formulas, family):
    model, response = bambi_model(formulas, family), formulas[0].removeprefix("p(")[0]
    draws = made_up_posterior(model, 200)
    frame = OLD if response in "gs" else NEW  # Bambi reads labelled outcomes in the old rows only
    new = None if frame is OLD else frame
    theirs = model.compute_log_likelihood(in_container(draws), data=new, inplace=False)
    [wanted] = theirs["log_likelihood"].data_vars.values()
    observed = {"h": NEW.hit, "g": OLD.grade.cat.codes, "s": OLD.site == "west", **NEW}[response]
    ours = our_log_likelihood(model, draws, frame, observed)
    np.testing.assert_allclose(centred(ours), centred(wanted.values[0].T), 1e-6, 1e-7)


@pytest.mark.parametrize("case", FORMULAS)
def test_the_loss_is_that_of_the_model_written_by_hand(case):
    formulas, family, likelihood = FORMULAS[case]
    model = bambi_model(formulas, family)
    draws = made_up_posterior(model)
    with pm.Model() as by_hand:
        likelihood(
            {
                name: (pm.HalfFlat if (v > 0).all() else pm.Flat)(name, shape=v.shape[2:])
                for name, v in draws.items()
            }
        )
    design = {n: v.get_value() for n, v in by_hand.named_vars.items() if n.endswith("_")}
    given = {"posterior": draws, "draws": 8192, "random_seed": 1}
    wanted = ace.evaluate(design, model=by_hand, **given)
    assert ace.evaluate(NEW, model=model, **given).value == pytest.approx(wanted.value, abs=0.02)
    assert wanted.value < -0.05


def test_the_prior_is_on_the_centred_intercept_and_the_answer_on_the_other():
    priors = {n: bmb.Prior("Normal", mu=0, sigma=s) for n, s in (("Intercept", 2), ("dose", 0.5))}
    model = bmb.Model("y ~ dose", OLD, priors=priors | {"sigma": 1.0})
    shift = np.array([[1, -OLD.dose.mean()], [0, 1]])
    before, matrix = shift @ np.diag([4, 0.25]) @ shift.T, np.vander(NEW.dose, 2, increasing=True)
    after = np.linalg.inv(np.linalg.inv(before) + matrix.T @ matrix)
    table = ace.summary(NEW, ["Intercept", "dose"], model=model, random_seed=1)
    assert list(table.index) == ["Intercept", "dose"]
    np.testing.assert_allclose(table.sd_now, np.sqrt(np.diag(before)), 0.02)
    np.testing.assert_allclose(table.sd_after, np.sqrt(np.diag(after)), 0.02)
    assert not model.built


@pytest.mark.parametrize(
    "prior", [("StudentT", {"nu": 9, "mu": 3, "sigma": 1}), ("Gamma", {"alpha": 9, "beta": 3})]
)
def test_any_prior_on_the_intercept_is_moved(prior):
    model = bmb.Model("y ~ dose", OLD, priors={"Intercept": bmb.Prior(prior[0], **prior[1])})
    truth = ace.simulate(NEW, draws=2000, model=model, random_seed=1).prior
    at_the_centre = truth["Intercept"] + OLD.dose.mean() * truth["dose"]
    law = stats.t(9, 3) if prior[0] == "StudentT" else stats.gamma(9, scale=1 / 3)
    assert stats.kstest(at_the_centre.values.ravel(), law.cdf).pvalue > 0.001


def test_a_new_group_has_an_effect_of_its_own():
    model = bmb.Model("y ~ 1 + (1|site)", OLD, priors={"sigma": 0.1})
    draws = made_up_posterior(model, 4000)
    draws["1|site_sigma"] = 0.3 + 1e-4 * draws["1|site_sigma"]
    designs = {name: {"site": [name] * 4} for name in ("east", "south")}
    with pytest.warns(ace.DesignWarning, match="'east', 'north', 'west'.*'south' was taken for a"):
        table = ace.compare(designs, model=model, posterior=draws, random_seed=1)
    for name, variance in (("east", 2 * 0.08**2), ("south", 0.08**2 + 0.3**2)):
        assert table.loss[name] == pytest.approx(-np.log1p(4 * variance / 0.01) / 2, abs=0.03)


def test_a_follow_up_from_a_real_fit_can_be_appended_and_saved(tmp_path):
    old = OLD.assign(site=pd.Categorical(OLD.site, ["west", "north", "east"], ordered=True))
    model = bmb.Model("p(k, n) ~ dose + site + (1|ward)", old, family="binomial")
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        short = {"draws": 150, "tune": 40, "chains": 1, "nuts": {"max_treedepth": 3}}
        fit = model.fit(random_seed=1, progressbar=False, **short)
    given = {"model": model, "posterior": fit}
    result = ace.optimize(
        {"dose": (0, 12), "site": ace.Levels(["east", "west"])},
        ace.SEL(["dose"]),
        n_runs=4,
        data={"n": 6, "ward": 50},
        constraints=[lambda design: 1 - (design["site"] == "west").sum()],
        **given,
        **QUICK,
    )
    sheet = result.to_dataframe()
    assert set(sheet) == {"dose", "site", "ward", "n"}
    assert list(sheet.site) == list(result.design["site"])
    assert list(sheet.site).count("east") >= 3
    both = pd.concat([old, sheet])
    assert all(both[name].dtype == old[name].dtype for name in sheet)
    result.save(tmp_path / "result.nc")
    again = ace.load(tmp_path / "result.nc")
    pd.testing.assert_frame_equal(again.to_dataframe(), sheet)
    sheet.to_csv(tmp_path / "runs.csv")
    forms = {"saved": again, "read": pd.read_csv(tmp_path / "runs.csv")}
    table = ace.compare(forms, ace.SEL(["dose"]), draws=512, random_seed=1, **given)
    assert table["diff"].max() < 1e-9
    theirs = model.compute_log_likelihood(fit, data=NEW, inplace=False)["log_likelihood"]
    ours = our_log_likelihood(model, fit.posterior, NEW, NEW.k)
    np.testing.assert_allclose(centred(ours), centred(theirs["p(k, n)"].values[0].T), atol=1e-7)


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("truncated(y, -9) ~ dose", "gaussian", "truncated response.*`constrained`"),
        ("censored(y, status) ~ dose", "gaussian", "censored response"),
        ("weighted(y, n) ~ dose", "gaussian", "weighted response"),
        ("p(k, outside) ~ dose", "binomial", "'outside'.*not in the data frame"),
        ("y ~ np.cumsum(dose)", "gaussian", "calls 'np.cumsum'"),
        ("y ~ C(dose > 5)", "gaussian", "makes categories of its own"),
    ],
)
def test_what_is_not_covered_is_refused_by_name(formula, family, message):
    model = bmb.Model(
        formula, OLD.assign(status="none"), family, extra_namespace={"outside": OLD.n}
    )
    with pytest.raises(ace.UnsupportedModelError, match=message):
        ace.evaluate(NEW, model=model)


@pytest.mark.parametrize(
    ("space", "message"),
    [
        ({"site": ace.Levels(["est"])}, "'est', which is not one of its labels: 'east', 'north'"),
        ({"site": (0, 2)}, "categorical, so its space must list labels"),
        ({"ward": ace.Levels([10, 40])}, "40.0, which is not one of its labels: '10', '20', '30'"),
        ({"dose": ace.Levels(["low"])}, "are labels, but the model has none"),
        ({"age": (0, 1)}, "'age' in `space` is not a column of the model"),
    ],
)
def test_a_slip_in_the_space_lists_what_is_known(space, message):
    with pytest.raises(ValueError, match=message):
        ace.optimize(space, model=bmb.Model("y ~ dose + site + C(ward)", OLD))


@pytest.mark.parametrize(
    ("formula", "family", "labels"),
    [
        ("said['no'] ~ dose", "bernoulli", ["yes", "no"]),
        ("said ~ dose", "categorical", ["low", "middle", "top"]),
        ("said ~ dose", "categorical", [1, 2, 3]),
    ],
)
def test_a_session_takes_outcomes_by_their_labels(formula, family, labels):
    frame = pd.DataFrame(
        {"dose": np.linspace(-1, 1, 12), "said": pd.Categorical(np.resize(labels, 12))}
    )
    model = bmb.Model(formula, frame, family=family)
    session = ace.Sequential({"dose": (-1, 1)}, model=model, random_seed=1)
    session.observe({"dose": 0}, {"said": [labels[1]] * 20})
    intercepts = session.posterior.posterior["Intercept"].mean(["chain", "draw"]).to_numpy().ravel()
    assert intercepts[0] > 1 > intercepts[1:].sum()
    assert session.history["said"].tolist() == [labels[1]] * 20
    with pytest.raises(ValueError, match="not one of its labels"):
        session.observe(session.next(), {"said": "0" if labels[0] == 1 else "maybe"})
