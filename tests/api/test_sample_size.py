"""The fewest runs that reach a target."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import noisy_line, two_arms, two_arms_loss
from reference import as_posterior

import pymc_ace as ace
from pymc_ace.studies.runs import resized_runs
from pymc_ace.studies.sizes import MARGIN_Z, Sizes

QUICK = {"starts": 1, "cores": 1, "random_seed": 1, "progressbar": False}
SLOPE = ace.AOptimal(["b"])  # 4 / n, for an even n


def fewest(**keywords):
    return ace.sample_size(**noisy_line() | QUICK | keywords)


def walk(sizes, first, loss, error=0.0):
    size = first
    while size is not None:
        assert size not in sizes.losses and len(sizes.losses) < 25
        sizes.losses[size] = ace.Estimate(loss(size), error)
        size = sizes.next_size()
    return sizes.enough


@given(st.integers(1, 1000), st.integers(1, 1100), st.floats(0, 300), st.integers(0, 3))
def test_an_exact_loss_gives_the_exact_size(first, answer, prior, shape):
    def loss(n):
        return [1 / (prior + n), -np.log(prior + n), -n / (n + prior + 1), -(n // 7)][shape]

    target = loss(answer)
    exact = next((n for n in range(1, 1001) if loss(n) <= target), None)
    assert walk(Sizes(target, 1, 1000, shape == 1), first, loss) == exact


def test_a_noisy_loss_must_be_surely_below_the_target():
    size = walk(Sizes(0.01, 1, 1000), 10, lambda n: 5 / n, error=1e-4)
    assert 5 / size + MARGIN_Z * 1e-4 <= 0.01 and size < 500 * 1.035


@given(st.lists(st.integers(0, 4), min_size=3, max_size=30), st.integers(3, 90), st.integers(0, 2))
def test_a_resized_design_keeps_its_proportions_and_its_fixed_runs(settings, size, fixed):
    rows = np.array(settings, float)[:, None]
    runs = resized_runs(rows, size, fixed)
    before, after = (np.bincount(x[fixed:, 0].astype(int), minlength=5) for x in (rows, rows[runs]))
    assert runs[:fixed].tolist() == list(range(fixed)) and len(runs) == size
    assert np.abs(after - before * (size - fixed) / before.sum()).max() < 1


def test_a_precision_target(tmp_path):
    result = fewest(target=1 / (1 + 43.5 / 4), n_runs=40, method=ace.ACE(max_sweeps=1))
    assert len(result.design["x"]) == 44 and result.loss.value == pytest.approx(1 / 12, rel=0.005)
    assert result.sizes.loc[[43, 44], "enough"].tolist() == [False, True]
    result.save(tmp_path / "size.nc")
    loaded = ace.load(tmp_path / "size.nc")
    pd.testing.assert_frame_equal(loaded.sizes, result.sizes)
    assert "fewest runs" in repr(loaded) and loaded.sizes.attrs == result.sizes.attrs
    legend = ace.plot_sizes(loaded).get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["target, 0.08421", "44 runs"]


def test_sizes_too_small_for_the_loss_count_as_too_few():
    result = fewest(loss="d", target=10, n_runs=6)
    assert len(result.design["x"]) == 2 and result.sizes.loc[1, "loss"] == np.inf


def test_fixed_runs_count_and_checkpoints_are_kept_by_size(tmp_path):
    keywords = {"fixed": {"x": [0, 0, 0]}, "checkpoint": tmp_path / "search.nc"}
    result = fewest(loss=SLOPE, target=0.5, **keywords)
    assert np.abs(result.design["x"]).tolist() == [0] * 3 + [1] * 8
    assert (tmp_path / "search-11.nc").exists()
    pd.testing.assert_frame_equal(fewest(loss=SLOPE, target=0.5, **keywords).sizes, result.sizes)


def test_a_follow_up_in_groups_repeats_their_pattern():
    draws = np.random.default_rng(0).standard_normal((400, 3))
    with pm.Model():
        site, x = pm.Data("site", [0, 1, 1]), pm.Data("x", np.zeros(3))
        pm.Normal("y", pm.Normal("u", shape=2)[site] + pm.Normal("b") * x, observed=np.zeros(3))
        given = {
            "data": {"site": [0, 0, 1, 1]},
            "posterior": as_posterior({"b": draws[:, 0], "u": draws[:, 1:]}),
        }
        loss = ace.AOptimal(["b"], random_effects=[], prior_information=True)
        result = ace.sample_size({"x": (-1, 1)}, loss, target=1 / 10.7, **given, **QUICK)
    assert result.data["site"].tolist() == [0, 0, 1, 1, 0, 0, 1, 1, 0, 0]


def test_a_target_out_of_reach_gives_the_best_loss_seen():
    with pytest.raises(ValueError, match=r"up to 20 runs.*best loss seen is A 0.2 ± 0") as caught:
        fewest(loss=SLOPE, target=0.01, max_runs=20)
    assert len(caught.value.result.design["x"]) == 20


def test_a_list_that_runs_out_is_named():
    space = {"x": ace.Levels([-1, -0.5, 0, 0.5, 1], replace=False)}
    with pytest.raises(ValueError, match=r"up to 5 runs.*A 1.6.*With 6 runs.*only 5"):
        fewest(space=space, loss=SLOPE, target=0.01)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"target": np.nan}, "`target` must be one finite number"),
        ({"target": 1, "max_runs": 0}, "`max_runs` must be"),
        ({"target": 1, "loss": ace.SEL(["c"])}, "'c' in var_names"),
        ({"target": 1, "max_runs": 2, "fixed": {"x": [0, 1]}}, "Raise `max_runs`"),
    ],
)
def test_bad_arguments(keywords, message):
    with pytest.raises(ValueError, match=message):
        fewest(**keywords)


def test_assurance_with_a_thousand_pooled_runs():
    problem, design = two_arms(), {"arm": np.arange(1000) % 2}
    estimate = ace.evaluate(
        design, problem["loss"], draws=8192, model=problem["model"], random_seed=1
    )
    assert estimate.estimator == "nested" and estimate.reliable
    assert estimate.value == pytest.approx(two_arms_loss(500, 500), abs=4 * estimate.mcse)
