"""Rules, truths and `power`, against closed forms and enumeration."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from closed_forms import as_posterior
from scipy import stats

import pymc_ace as ace

QUIET = {"random_seed": 1, "progressbar": False}
WORKS = ace.Probability("effect", above=0) > 0.975
Z = stats.norm.ppf(0.975)


def one_mean(prior_sd=2.0, n_runs=8):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("effect", 0, prior_sd), 1, observed=np.zeros(n_runs))
    return model


def exact_power(effect, spread=0.0, precision=8.25):
    """The posterior mean is 8 ȳ / precision."""
    return stats.norm.sf(Z * precision**0.5 / 8, effect, (1 / 8 + spread**2) ** 0.5)


def assert_near(row, expected):
    assert row["reliable"] and abs(row["power"] - expected) < 3 * row["mcse"] + 0.003


def test_a_normal_mean_in_each_scenario():
    truths = {"none": {"effect": 0}, "some": {"effect": 1}}
    table = ace.power(WORKS, truth=truths, model=one_mean(), **QUIET)
    assert list(table) == ["power", "mcse", "bias", "rmse", "coverage", "width", "reliable"]
    assert_near(table.loc["none"], exact_power(0))
    assert_near(table.loc["some"], exact_power(1))
    assert table.loc["none", "mcse"] < 0.0026 and table.loc["some", "mcse"] <= 0.01
    shrunk = 8 / 8.25
    expected = [shrunk - 1, np.hypot(shrunk - 1, shrunk / 8**0.5), 0.95, 2 * Z / 8.25**0.5]
    found = table.loc["some", ["bias", "rmse", "coverage", "width"]].astype(float)
    np.testing.assert_allclose(found, expected, atol=0.02)


def test_a_distribution_for_a_truth_and_the_prior_for_none():
    given = {"model": one_mean(), "draws": 2048, **QUIET}
    drawn = ace.power(WORKS, truth={"effect": pm.Normal.dist(1, 0.5)}, **given)
    assert_near(drawn.iloc[0], exact_power(1, 0.5))
    assurance = ace.power(WORKS, **given)
    assert_near(assurance.iloc[0], exact_power(0, 2))
    assert assurance.attrs["sources"] == {0: {"effect": "prior"}}
    assert ace.evaluate({}, WORKS, **given).value == pytest.approx(1 - assurance["power"][0])


def test_a_truth_beside_a_posterior_that_does_the_analysis():
    draws = 0.5 * stats.norm.ppf((np.arange(4000) + 0.5) / 4000)
    given = {"model": one_mean(), "posterior": as_posterior(effect=draws), "draws": 2048}
    table = ace.power(WORKS, truth={"effect": 0.8}, **given, **QUIET)
    assert_near(table.iloc[0], exact_power(0.8, precision=12))


def test_two_binomial_arms_against_enumeration():
    with pm.Model() as model:
        control = pm.Beta("control", 4, 16)
        treated = pm.Beta("treated", 1, 1)
        pm.Deterministic("effect", treated - control)
        pm.Binomial("c", 20, control, observed=0)
        pm.Binomial("t", 40, treated, observed=0)
    truths = pd.DataFrame({"control": [0.2, 0.5], "treated": [0.5, 0.5]})
    table = ace.power(WORKS, truth=truths, model=model, draws=2048, **QUIET)

    levels = (np.arange(500) + 0.5) / 500
    c, t = np.ogrid[:21, :41]
    control_rates = stats.beta.ppf(levels, 4 + c, 36 - c)[:, None]
    succeeds = stats.beta.sf(control_rates, 1 + t[..., None], 41 - t[..., None]).mean(-1) > 0.975
    for (_, truth), (_, row) in zip(truths.iterrows(), table.iterrows(), strict=True):
        chances = stats.binom.pmf(c, 20, truth["control"]) * stats.binom.pmf(
            t, 40, truth["treated"]
        )
        assert row["power"] == pytest.approx((chances * succeeds).sum(), abs=0.03)


def test_effects_below_the_truth_are_drawn_afresh():
    """The analysis takes the spread for about 0.5, but it is 2."""
    with pm.Model() as model:
        own = pm.Normal("own", 0, pm.LogNormal("spread", np.log(0.5), 1e-3), shape=6)
        mean = pm.Normal("effect", 0, 10) + own[np.arange(24) // 4]
        pm.Normal("y", mean, 1, observed=np.zeros(24))
    table = ace.power(WORKS, truth={"effect": 0, "spread": 2}, model=model, draws=1024, **QUIET)
    assert_near(table.iloc[0], stats.norm.sf(Z * np.sqrt(0.5 / 4.25)))
    assert table.attrs["sources"][0]["own"] == "its prior, given the truth"


def regression():
    with pm.Model(coords={"term": ["level", "dose"]}) as model:
        b = pm.Normal("b", dims="term")
        pm.Deterministic("total", b.sum())
        mean = b[0] + b[1] * np.tile([-1.0, 1.0], 6)
        pm.Normal("y", mean, pm.LogNormal("sd", 0, 1), observed=np.zeros(12))
    return model


def test_a_forgotten_variable_that_matters_is_named():
    rule = ace.Probability("b[dose]", above=0) > 0.975
    with pytest.warns(ace.DesignWarning, match="leaves 'sd' to its prior"):
        ace.power(rule, truth={"b": [0, 0.8]}, model=regression(), draws=256, **QUIET)


def test_rules_combine_as_events_do():
    large = ace.Probability(lambda p: p["effect"] ** 2, above=0.25) > 0.5
    narrow = ace.Width("effect", prob=0.5) < 2 * 0.6745 / 8.25**0.5 + 0.1

    def chance(rule):
        return ace.power(rule, truth={"effect": 0.6}, model=one_mean(), draws=128, **QUIET)[
            "power"
        ][0]

    assert chance(narrow) == 1
    assert chance(~WORKS) == pytest.approx(1 - chance(WORKS))
    both = chance(WORKS | large) + chance(WORKS & large)
    assert both == pytest.approx(chance(WORKS) + chance(large))
    assert str((WORKS | ~narrow) & WORKS).startswith("(P(effect > 0) > 0.975 or not (the width")


def test_a_rule_as_the_loss_finds_the_design_of_greatest_power(tmp_path):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("effect") * pm.Data("x", np.ones(2)), observed=np.zeros(2))
    given = {"model": model, "starts": 1, "checkpoint": tmp_path / "search.nc", **QUIET}
    result = ace.optimize({"x": ace.Levels([0.5, 1, 3])}, WORKS, **given)
    assert result.design["x"].tolist() == [3, 3]
    assert result.loss.value == pytest.approx(stats.norm.cdf(Z / 18**0.5), abs=0.03)
    result.save(tmp_path / "result.nc")
    assert str(WORKS) in ace.load(tmp_path / "result.nc").loss.notes[-1]


def test_a_model_without_data_is_taken_as_it_stands():
    table = ace.summary(model=one_mean(), draws=256, **QUIET)
    assert table.loc["effect", "sd_after"] == pytest.approx(8.25**-0.5, rel=0.01)
    assert ace.simulate(model=one_mean(), draws=5).prior_predictive["y"].shape == (1, 5, 8)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda: WORKS and WORKS, "write &, | and ~"),
        (lambda: ace.Probability("b", above=0) > 95, "Write > 0.95"),
        (lambda: ace.Probability("b", above=0) > 1, "every study"),
        (lambda: ace.Probability("b"), "needs a range"),
        (lambda: ace.Probability("b", above=1, below=0), "No value"),
        (lambda: ace.Width("b") < 0, "positive number"),
        (lambda: ace.Width("b", 95), "between 0 and 1"),
        (lambda: ace.power(ace.Probability("b", above=0)), "must be a rule"),
    ],
)
def test_a_slip_in_a_rule_is_refused(write, message):
    with pytest.raises((TypeError, ValueError), match=message):
        write()


@pytest.mark.parametrize(
    ("name", "truth", "message"),
    [
        ("slope", {}, "not a parameter of the model. Those are: 'b'"),
        ("b", {}, r"'b\[level\]', 'b\[dose\]'"),
        ("total", {"noise": 1}, "'noise' in `truth` is not a parameter"),
        ("total", {"total": 1}, "computed from: 'b'"),
        ("total", {"b": [1, 2, 3]}, r"shape \(3,\), but needs \(2,\)"),
        ("total", {"sd": -1}, "its prior rules out"),
        ("total", 0.5, "must be a dict"),
    ],
)
def test_a_bad_name_or_truth_is_refused(name, truth, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ace.power(ace.Probability(name, above=0) > 0.9, truth=truth, model=regression(), **QUIET)


def test_a_vague_prior_that_overflows_is_named_and_a_truth_cures_it():
    with pm.Model() as model:
        rate = pm.math.exp(pm.Normal("level", 0, 30) + pm.Normal("effect") * (np.arange(20) % 2))
        pm.Poisson("y", rate, observed=np.zeros(20))
    with pytest.raises(ValueError, match=r'prior of \'level\'.*truth=\{"level"'):
        ace.power(WORKS, model=model, **QUIET)
    table = ace.power(WORKS, truth={"level": 3, "effect": 1}, model=model, draws=64, **QUIET)
    assert table["power"][0] == 1


@pytest.mark.parametrize(
    "rule",
    [
        (ace.Probability("total", above=0) > 0.6) & (ace.Probability("total", below=0) > 0.6),
        ace.Probability("sd", below=0) > 0.5,
        (ace.Width("total") < 1) & (ace.Width("total") > 2),
    ],
)
def test_a_rule_that_can_never_be_met_is_refused(rule):
    with pytest.raises(ValueError, match="No study can meet"):
        ace.power(rule, model=regression(), **QUIET)


def test_rows_go_by_scenario_and_then_by_size_and_are_drawn_so():
    truths = [{"effect": 0.3}, {"effect": 0.6}]
    given = {"model": one_mean(100), "draws": 512, **QUIET}
    table = ace.power(WORKS, truth=truths, sizes={"y": [8, 20]}, **given)
    assert table.index.tolist() == [(0, 8), (0, 20), (1, 8), (1, 20)]
    for (scenario, size), row in table.iterrows():
        assert_near(row, stats.norm.cdf(truths[scenario]["effect"] * size**0.5 - Z))
    assert "'y' from 8 to 20" in " ".join(table.attrs["notes"])
    ax = ace.plot_power(table)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [
        "effect = 0.3",
        "effect = 0.6",
    ]
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), table["power"][1])


def test_the_least_size_for_a_power_saves_and_is_scored_again(tmp_path):
    given = {"truth": {"effect": 0.7}, "model": one_mean(100), **QUIET}
    result = ace.sample_size({}, WORKS, power=0.9, **given)
    assert result.size == 22  # the powers are 0.894 at 21 and 0.907 at 22
    assert result.loss.mcse <= 0.005
    result.save(tmp_path / "size.nc")
    loaded = ace.load(tmp_path / "size.nc")
    assert loaded.size == 22 and repr(loaded) == repr(result) and "effect = 0.7" in repr(loaded)
    assert ace.power(WORKS, design=loaded, draws=512, **given)["power"][0] > 0.87
    assert ace.plot_sizes(loaded).get_xlabel() == "Runs"


def binomial():
    with pm.Model() as model:
        pm.Binomial("y", pm.Data("n", 10), pm.Beta("rate", 1, 1), observed=0)
    return model


def test_the_fewest_trials_where_the_power_is_a_sawtooth():
    def exact(n):
        k = np.arange(n + 1)
        return stats.binom.pmf(k, n, 0.75) @ (stats.beta.sf(0.4, 1 + k, 1 + n - k) > 0.95)

    rule = ace.Probability("rate", above=0.4) > 0.95
    given = {"truth": {"rate": 0.75}, "model": binomial(), **QUIET}
    result = ace.sample_size({}, rule, power=0.85, along="n", **given)
    assert result.size == next(n for n in range(1, 99) if exact(n) >= 0.85)
    assert result.data["n"] == result.size and result.sizes.index.name == "n"


def test_the_fewest_trials_for_a_target():
    given = {"along": "n", "model": binomial(), **QUIET}
    result = ace.sample_size({"n": ace.Integers(1, 500)}, ace.SEL(["rate"]), target=0.0033, **given)
    assert result.size == 49  # the expected variance is 1 / (6 n + 12)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"truth": {"effect": 0}}, "in only 0% of the cases"),
        ({"truth": {"effect": 0.1}, "max_runs": 20}, "up to 20 runs.*Raise `max_runs`"),
        ({"power": 80}, "between 0 and 1"),
        ({"target": 0.2}, "either a `target`"),
        ({"along": "site"}, "'site' is neither"),
    ],
)
def test_a_power_that_no_size_reaches_or_a_slip_is_refused(keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ace.sample_size({}, WORKS, model=one_mean(), **{"power": 0.8} | keywords, **QUIET)


def test_an_effect_of_the_wrong_sign_is_warned_of_and_no_effect_is_not():
    study = {"model": one_mean(), "draws": 512, **QUIET}
    with pytest.warns(ace.DesignWarning, match="check the sign"):
        ace.power(WORKS, truth={"effect": -1}, **study)
    assert not ace.power(WORKS, truth={"effect": 0}, **study).attrs["warnings"]


@pytest.mark.parametrize(
    ("call", "cure"),
    [
        (lambda: ace.sample_size(WORKS, power=0.8), r"sample_size\({}, loss"),
        (lambda: ace.power(WORKS, truth={"effect": [0, 1]}), "a list with a dict for each"),
        (lambda: ace.evaluate({}, ace.Width("effect")), "Compare it with a number"),
        (lambda: ace.evaluate({}, "effect"), r"ace.SEL\(\['effect'\]\)"),
        (lambda: ace.evaluate("runs.csv"), "pd.read_csv"),
        (lambda: ace.evaluate({"replicates": [2]}), "np.repeat"),
    ],
)
def test_a_newcomers_slip_is_given_its_cure(call, cure):
    with one_mean(), pytest.raises((TypeError, ValueError), match=cure):
        call()
