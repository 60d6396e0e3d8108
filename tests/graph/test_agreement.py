"""A check that could not run is no pass, and says so."""

import logging

import numpy as np
import pytensor.tensor as pt
import pytest

from pymc_ace.graph.agreement import CHECKED_CALLS, agrees, checking
from pymc_ace.model.checks import balance

NODE = pt.sqrt(pt.dscalar()).owner
DRAWS = np.linspace(-1, 4, 6)


def strict_root(x):
    if (x < 0).any():
        raise ValueError("negative")
    return [np.sqrt(x)]


def verdict(fast, reference, draws=DRAWS):
    return agrees(fast, reference, NODE, [draws], False, [True])


@pytest.mark.parametrize(("fast", "expected"), [(np.sqrt, True), (np.exp, False)])
def test_other_draws_are_tried_where_pytensor_raises(fast, expected):
    with checking():
        assert verdict(fast, strict_root) is expected


@pytest.mark.parametrize(
    ("reference", "reason"),
    [(strict_root, "negative"), (lambda x: [np.nan * x], "no finite value")],
)
def test_a_rule_that_is_never_compared_is_logged(reference, reason, caplog):
    with caplog.at_level(logging.INFO, "pymc_ace"), checking():
        assert verdict(np.exp, reference, DRAWS - 9) is None
    assert "was not checked" in caplog.text and reason in caplog.text


def test_empty_comparisons_do_not_excuse_later_ones(caplog):
    with caplog.at_level(logging.INFO, "pymc_ace"), checking():
        for _ in range(CHECKED_CALLS):
            verdict(np.exp, lambda x: [np.nan * x])
        assert verdict(np.exp, strict_root) is False
    assert "was not checked" not in caplog.text


def test_balance_needs_finite_densities():
    def move(steps):
        return np.full((1, len(steps)), np.nan), np.ones((1, len(steps)))

    assert balance.is_balanced(move, 1.0, 256, np.random.default_rng(0)) is None
