"""`sizes=`, `truth=` and `pilot=` on Bambi models, against closed forms and rewritten models."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import pymc_ace as ace

bmb = pytest.importorskip("bambi")
QUIET = {"random_seed": 1, "progressbar": False}
WORKS = ace.Probability("treated", above=0) > 0.975
TRUTH = {"Intercept": 3, "treated": 1.0, "age": 0.2, "1|subject_sigma": 0.5}
NEARLY_HALF = bmb.Prior("LogNormal", mu=np.log(0.5), sigma=1e-3)


def trial(subjects=6, each=4, label="s{}".format, dtype=None):
    """Two arms in blocks. Both standard deviations are known, so the posterior is normal."""
    subject = np.repeat(np.arange(subjects), each)
    frame = pd.DataFrame(
        {
            "subject": pd.Series(map(label, subject), dtype=dtype),
            "treated": 1.0 * (subject >= subjects / 2),
            "age": np.resize([40.0, 50.0], len(subject)),
            "y": np.cos(np.arange(len(subject))),
        }
    )
    vague = bmb.Prior("Normal", mu=0, sigma=100)
    effects = bmb.Prior("Normal", mu=0, sigma=NEARLY_HALF)
    priors = {"Intercept": vague, "common": vague, "1|subject": effects, "sigma": 1}
    return bmb.Model("y ~ treated + age + (1|subject)", frame, priors=priors)


def sd_of_effect(subjects, each=4):
    return np.sqrt(4 * (0.25 + 1 / each) / subjects)


def exact_power(subjects):
    return stats.norm.cdf(1 / sd_of_effect(subjects) - stats.norm.ppf(0.975))


def sd_after(model, **keywords):
    table = ace.summary(var_names=["treated"], model=model, draws=64, **keywords, **QUIET)
    return table["sd_after"].item()


def fit(subjects=6, label="s{}".format, spread=0.5, effect_sd=0.01):
    """Draws as `fit` returns them, in which every subject's effect is known to be 2."""
    noise = np.random.default_rng(0).normal(size=(4 + subjects, 1, 4000))
    sample = ("chain", "draw")
    draws = {
        "Intercept": (sample, 3 + 0.01 * noise[0]),
        "treated": (sample, effect_sd * noise[1]),
        "age": (sample, 0.2 + 1e-4 * noise[2]),
        "1|subject_sigma": (sample, spread + 1e-4 * noise[3]),
        "1|subject": (("subject__factor_dim", *sample), 2 + 0.01 * noise[4:]),
    }
    return xr.Dataset(draws, {"subject__factor_dim": [str(label(k)) for k in range(subjects)]})


@pytest.mark.parametrize(
    ("labels", "sizes", "subjects", "each"),
    [
        ({}, {"subject": 14}, 14, 4),
        ({}, {"1|subject": 4}, 4, 4),
        ({}, {"y": 48}, 6, 8),
        ({"label": lambda k: 300 - 7 * k}, {"subject": 10, "y": 20}, 10, 2),
        ({"label": int, "dtype": "category"}, {"subject": 12}, 12, 4),
    ],
)
def test_subjects_and_rows_are_resized(labels, sizes, subjects, each):
    found = sd_after(trial(**labels), sizes=sizes, truth=TRUTH)
    assert found == pytest.approx(sd_of_effect(subjects, each), rel=0.02)


def crossed(subjects=4, items=4):
    subject, item = np.divmod(np.arange(subjects * items), items)
    columns = {"subject": subject, "item": item, "treated": (subject + item) % 2}
    return with_known_sds("(treated|subject) + (1|item)", columns)


def nested(schools=2, rooms=2, labels_repeat=False):
    room = np.repeat(np.arange(schools * rooms), 2)
    school = room // rooms
    columns = {"school": school, "room": room % rooms if labels_repeat else room}
    return with_known_sds("(1|school/room)", columns | {"treated": school % 2})


def with_known_sds(effects, columns):
    frame = pd.DataFrame(columns).assign(y=lambda rows: np.cos(rows.index))
    unit = bmb.Prior("Normal", mu=0, sigma=1)
    by_group = bmb.Prior("Normal", mu=0, sigma=NEARLY_HALF)
    priors = {"Intercept": unit, "common": unit, "group_specific": by_group, "sigma": 1}
    return bmb.Model(f"y ~ treated + {effects}", frame, priors=priors)


@pytest.mark.parametrize(
    ("small", "sizes", "written"),
    [
        (crossed, {"subject": 8, "item": 6}, lambda: crossed(8, 6)),
        (nested, {"school": 6}, lambda: nested(6)),
        (nested, {"room": 8}, lambda: nested(2, 4)),
        (lambda: nested(labels_repeat=True), {"school": 6}, lambda: nested(6)),
    ],
)
def test_a_resized_study_is_the_one_written_at_that_size(small, sizes, written):
    assert sd_after(small(), sizes=sizes) == pytest.approx(sd_after(written()), rel=0.02)


def test_the_true_intercept_is_the_uncentred_one():
    simulated = ace.simulate(truth=TRUTH, model=trial(), draws=2000, random_seed=1)
    control_at_40 = simulated.prior_predictive["y"].to_numpy()[0, :, 0]
    assert control_at_40.mean() == pytest.approx(3 + 0.2 * 40, abs=0.1)


@pytest.mark.parametrize("sizes", [None, {"subject": 10}])
@pytest.mark.parametrize(
    "fitted", [{"subjects": 4}, {"subjects": 6}, {"subjects": 9, "label": int}]
)
def test_a_pilot_of_any_size_supplies_the_population_and_the_subjects_are_new(fitted, sizes):
    given = {"pilot": fit(**fitted, spread=3), "sizes": sizes, "draws": 2000, "random_seed": 1}
    simulated = ace.simulate(truth={"treated": 1}, model=trial(), **given)
    control_at_40 = simulated.prior_predictive["y"].to_numpy()[0, :, 0]
    assert control_at_40.mean() == pytest.approx(3 + 0.2 * 40, abs=0.25)
    assert control_at_40.std() == pytest.approx(np.hypot(3, 1), rel=0.06)


@pytest.mark.parametrize("subjects", [4, 10])
def test_beside_a_posterior_old_subjects_keep_their_effects_and_new_ones_have_the_prior(subjects):
    found = sd_after(trial(), posterior=fit(effect_sd=1), sizes={"subject": subjects})
    precision = 1 + 4 * min(subjects, 6) / 2 + max(subjects - 6, 0) / 2 / (0.25 + 1 / 4)
    assert found == pytest.approx(precision**-0.5, rel=0.04)


def test_the_least_number_of_subjects_saves_and_is_scored_again(tmp_path):
    given = {"truth": TRUTH, "model": trial(), **QUIET}
    result = ace.sample_size({}, WORKS, power=0.7, along="subject", **given)
    assert exact_power(12) < 0.7 < exact_power(13) - 0.02 and result.size == 13
    assert result.to_dataframe()["subject"].nunique() == 13
    result.save(tmp_path / "size.nc")
    table = ace.power(WORKS, design=ace.load(tmp_path / "size.nc"), draws=1024, **given)
    assert not table.attrs["warnings"]
    assert table["power"].item() == pytest.approx(exact_power(13), abs=0.04)


def test_a_size_that_the_rows_overrule_is_warned_of():
    model = trial(8)
    rows = model.data.drop(columns="y")
    with pytest.warns(ace.DesignWarning, match="size of 'subject' is 8, .* not the 20") as caught:
        found = sd_after(model, design=rows, sizes={"subject": 20}, truth=TRUTH)
    assert len(caught) == 1 and found == pytest.approx(sd_of_effect(8), rel=0.02)


def test_a_factor_that_is_also_a_predictor_gets_no_new_groups():
    columns = {"subject": np.arange(8) // 2, "item": np.arange(8) % 2, "treated": [0, 1, 1, 0] * 2}
    with pytest.raises(ace.UnsupportedModelError, match="'item' cannot be given new groups"):
        ace.simulate(sizes={"item": 4}, model=with_known_sds("item + (1|subject:item)", columns))


def test_a_term_with_one_label_is_set_by_that_label():
    frame = pd.DataFrame({"arm": ["control", "drug"] * 4, "y": np.cos(np.arange(8))})
    truth = {"Intercept": 0, "arm[drug]": 1, "sigma": 1}
    rule = ace.Probability("arm[drug]", above=0) > 0.975
    table = ace.power(rule, truth=truth, model=bmb.Model("y ~ arm", frame), draws=64, **QUIET)
    assert set(table.attrs["sources"][0].values()) == {"truth"}


def test_a_predictor_is_not_taken_for_the_number_of_rows():
    with pytest.raises(ValueError, match="'age' has no size"):
        ace.simulate(sizes={"age": 9}, model=trial())


def test_one_number_for_all_the_subjects_effects_points_to_their_spread():
    truth = {"Intercept": 3, "treated": 1.0, "age": 0.2, "1|subject": 0.5}
    with pytest.warns(ace.DesignWarning, match=r"same '1\|subject'.*'1\|subject_sigma'"):
        ace.power(WORKS, truth=truth, draws=32, model=trial(), **QUIET)
