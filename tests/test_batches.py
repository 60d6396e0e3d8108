import os

import pytest

from pymc_ace import batches
from pymc_ace.batches import Effort, run_batches
from pymc_ace.processes import can_fork
from pymc_ace.progress import with_time_left


@pytest.fixture
def forking(monkeypatch):
    if not can_fork():
        pytest.skip("this platform does not fork")
    monkeypatch.setattr(batches, "_WORTH_FORKING", 0.0)


def test_forked_batches_get_the_same_seeds_in_the_same_order(forking):
    def work(seed):
        return seed, os.getpid()

    here, forked = (run_batches(work, Effort(1, cores=n), range(6), 1.0) for n in (1, 2))
    assert [seed for seed, _ in forked] == [seed for seed, _ in here]
    assert os.getpid() not in {pid for _, pid in forked}


def test_a_batch_whose_worker_dies_is_run_here(forking):
    parent = os.getpid()

    def work(seed):
        return seed if os.getpid() == parent else os._exit(1)

    assert run_batches(work, Effort(1, cores=2), range(3), 1.0) == run_batches(
        work, Effort(1), range(3)
    )


def test_the_time_left_is_guessed_before_the_first_batch():
    reports = []
    run_batches(abs, Effort(1, report=lambda *told: reports.append(told)), range(4), 60.0)
    assert with_time_left(*reports[0][1:]) == "Simulating experiments, about 4 min left"
    assert [done for done, *_ in reports] == [0, 0.25, 0.5, 0.75, 1]
