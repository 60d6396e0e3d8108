"""What is shown beside the numbers: progress, errors of estimates, notes and warnings."""

import numpy as np
import pymc as pm
import pytest
from closed_forms import follow_up

import pymc_ace as ace
from pymc_ace import progress


@pytest.fixture
def slope():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("b") * pm.Data("x", np.zeros(2)), observed=np.zeros(2))
    return model


def test_a_log_is_told_of_progress_before_the_end(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LINES", -1)
    with progress.bar() as draw:
        draw(0.5, "Halfway")
        assert "Halfway" in capsys.readouterr().err


def test_rounding_is_not_printed_as_an_error():
    assert str(ace.Estimate(0.25, 1.3e-14, "A")) == "A 0.25 ± 0"
    assert str(ace.Estimate(2e-12, 1.3e-14, "SEL")) == "SEL 2e-12 ± 1.3e-14"


@pytest.mark.parametrize(("reach", "is_fitted"), [(1, False), (60, True)])
def test_a_note_says_when_a_fitted_distribution_stands_in_for_the_draws(reach, is_fitted):
    keywords, _ = follow_up(reach, "sil")
    notes = ace.evaluate(**keywords, draws=64, random_seed=1).notes
    assert any("smooth distribution" in note for note in notes) == is_fitted


def test_a_warning_points_to_the_users_own_line(slope):
    with pytest.warns(ace.DesignWarning) as caught:
        ace.compare({"one number": {"x": 1.0}}, model=slope, draws=16)
    assert {each.filename for each in caught} == {__file__}


def test_an_error_in_a_constraint_says_what_it_was_given(slope):
    with pytest.raises(ValueError, match=r"in the constraint <lambda>.*'x'"):
        ace.optimize({"x": (0, 1)}, constraints=[lambda x: 1 - x @ np.ones(2)], model=slope)
