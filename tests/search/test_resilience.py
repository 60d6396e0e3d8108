"""Nothing is lost to Ctrl-C, a killed process, a failing start or a dying worker."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from reference import as_posterior

import pymc_ace as ace
from pymc_ace import sobol
from pymc_ace.search import multistart, workers
from pymc_ace.studies import driver

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs fork and /proc")
OPTIONS = {"starts": 2, "cores": 1, "random_seed": 1, "progressbar": False}
METHOD = ace.ACE(draws=8, max_sweeps=4, tolerance=None)

# Both workers stall in their third sweep, so that a signal finds the search in a known state.
STALLING_SCRIPT = """
import os, pathlib, time
import test_resilience as test
from pymc_ace.search import workers

def step(plan, start, deadline, real=workers.step):
    if len(start.trace) == 3:
        pathlib.Path(f"{os.getpid()}.pid").touch()
        time.sleep(300)
    return real(plan, start, deadline)

workers.step = step
test.search(cores=2, checkpoint="search.nc").save("result.nc")
"""


def search(sd=0.5, bounds=(-2, 2), **options):
    with pm.Model():
        x = pm.Data("x", np.zeros(3))
        logit = pm.Normal("a", 0, sd) + pm.Normal("b", 2, sd) * x
        pm.Bernoulli("y", logit_p=logit, observed=np.zeros(3))
        return ace.optimize({"x": bounds}, **{"loss": "d", "method": METHOD} | OPTIONS | options)


@pytest.fixture(scope="module")
def undisturbed():
    return search()


def assert_same(result, expected):
    np.testing.assert_array_equal(result.design["x"], expected.design["x"])
    xr.testing.assert_identical(result.trace, expected.trace)
    assert result.loss == expected.loss and not result.interrupted


def before_each_step(monkeypatch, action):
    def step(plan, start, deadline, real=workers.step):
        action(start)
        return real(plan, start, deadline)

    monkeypatch.setattr(workers, "step", step)


def eventually(condition):
    for _ in range(2400):
        if condition():
            return True
        time.sleep(0.05)
    return False


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


@pytest.fixture
def stalled(tmp_path):
    """A searching process, and its workers' ids."""
    process = subprocess.Popen(
        [sys.executable, "-c", STALLING_SCRIPT],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
        start_new_session=True,
        # A shell's background job would hand down an ignored SIGINT.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )

    def pids():
        return [int(file.stem) for file in tmp_path.glob("*.pid")]

    try:
        assert eventually(lambda: len(pids()) == 2 or process.poll() is not None)
        assert process.poll() is None
        yield process, pids()
    finally:
        process.kill()
        process.wait()
        for pid in filter(is_running, pids()):
            os.kill(pid, signal.SIGKILL)


@linux_only
def test_ctrl_c_returns_the_best_design_so_far(stalled, tmp_path, undisturbed):
    process, pids = stalled
    os.killpg(process.pid, signal.SIGINT)  # as a terminal does: to the workers too
    assert process.wait(120) == 0
    assert not any(map(is_running, pids))
    result = ace.load(tmp_path / "result.nc")
    assert result.interrupted and "interrupted" in repr(result)
    xr.testing.assert_identical(result.trace, undisturbed.trace.isel(draw=slice(3)))
    assert result.loss.value == pytest.approx(undisturbed.loss.value, abs=0.02)
    assert_same(search(checkpoint=tmp_path / "search.nc"), undisturbed)


@linux_only
def test_a_killed_search_resumes_from_its_last_sweep(stalled, tmp_path, undisturbed, monkeypatch):
    process, pids = stalled
    process.kill()
    process.wait()
    assert eventually(lambda: not any(map(is_running, pids)))
    assert ace.load(tmp_path / "search.nc").interrupted
    sweeps = []
    before_each_step(monkeypatch, lambda start: sweeps.append(len(start.trace)))
    assert_same(search(checkpoint=tmp_path / "search.nc", random_seed=None), undisturbed)
    assert sweeps == [3, 3, 4, 4]
    assert_same(search(checkpoint=tmp_path / "search.nc"), undisturbed)
    assert len(sweeps) == 4


def test_ctrl_c_before_any_sweep(monkeypatch, tmp_path):
    def interrupt(*arguments, **keywords):
        raise KeyboardInterrupt

    monkeypatch.setattr(driver, "scout", interrupt)
    with pytest.warns(ace.DesignWarning, match="interrupted"):
        result = search(checkpoint=tmp_path / "search.nc")
    assert "Search: interrupted, 0 starts" in repr(result) and np.isfinite(result.loss.value)
    assert repr(ace.load(tmp_path / "search.nc")) == repr(result)


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    path = tmp_path_factory.mktemp("checkpoint") / "search.nc"
    search(checkpoint=path)
    return path


@pytest.mark.parametrize(
    "change",
    [
        {"sd": 0.51},
        {"bounds": (-2, 3)},
        {"loss": "a"},
        {"loss": ace.Penalized("d", lambda design: design["x"].var())},
        {"n_runs": 4},
        {"fixed": {"x": [0.5]}},
        {"start": {"x": [-1, 0, 1]}},
        {"constraints": [lambda design: 5 - design["x"].sum()]},
        {"method": ace.ACE()},
        {"starts": 3},
        {"random_seed": 2},
    ],
    ids=lambda change: next(iter(change)),
)
def test_another_problems_checkpoint_is_refused(checkpoint, change):
    before = checkpoint.read_bytes()
    with pytest.raises(ValueError, match=r"another problem.*untouched"):
        search(checkpoint=checkpoint, **change)
    assert checkpoint.read_bytes() == before


def median_miss(level):
    def loss(design, draws):
        return abs(draws.posterior_quantile("b", level) - draws["b"])

    return ace.Custom(loss)


def worth_acting(threshold):
    return ace.Decision(lambda p: np.column_stack([p["b"] - threshold, 0 * p["b"]]))


def fitted(centre):
    z = np.random.default_rng(0).standard_normal((2, 400))
    return as_posterior({"a": 0.2 * z[0], "b": centre + 0.2 * z[1]})


NEARLY_THE_SAME = {
    "custom": lambda k: {"loss": median_miss(0.5 + k / 20)},
    "decision": lambda k: {"loss": worth_acting(2 + k / 100)},
    "names": lambda k: {"loss": ace.DOptimal([["a"], ["b"]][k])},
    "point": lambda k: {"loss": ace.DOptimal(point={"b": 2 + k / 100})},
    "at": lambda k: {"loss": ace.VOptimal(at={"x": (0, 1 + k / 100)})},
    "posterior": lambda k: {"loss": "sil", "posterior": fitted(2 + k / 100)},
}


@pytest.mark.filterwarnings("ignore::pymc_ace.DesignWarning")
@pytest.mark.parametrize("kind", NEARLY_THE_SAME)
def test_a_checkpoint_knows_its_loss_whatever_the_random_numbers(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(driver, "scout", mock.Mock(side_effect=KeyboardInterrupt))
    monkeypatch.setattr(driver._Run, "conclude", lambda self, _: self.provisional())
    path = tmp_path / "search.nc"
    search(checkpoint=path, **NEARLY_THE_SAME[kind](0))
    usual = sobol.normals
    monkeypatch.setattr(sobol, "normals", lambda *arguments: -usual(*arguments))
    assert search(checkpoint=path, **NEARLY_THE_SAME[kind](0)).interrupted
    with pytest.raises(ValueError, match="another problem"):
        search(checkpoint=path, **NEARLY_THE_SAME[kind](1))


def test_other_files_are_not_overwritten(tmp_path, undisturbed):
    undisturbed.save(tmp_path / "saved.nc")
    (tmp_path / "notes.txt").write_text("my notes")
    for path in tmp_path.iterdir():
        before = path.read_bytes()
        with pytest.raises(ValueError, match="untouched"):
            search(checkpoint=path)
        assert path.read_bytes() == before


def test_a_full_disk_does_not_stop_the_search(tmp_path, undisturbed, monkeypatch):
    def full_disk(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.warns(ace.DesignWarning, match="checkpoint could not be written"):
        assert_same(search(checkpoint=tmp_path / "search.nc"), undisturbed)


@pytest.mark.parametrize(
    ("fault", "cores", "message"),
    [
        (lambda: 1 / 0, 1, "ZeroDivisionError"),
        pytest.param(lambda: os._exit(1), 2, "its worker process died", marks=linux_only),
    ],
)
def test_a_failing_start_costs_no_other(monkeypatch, undisturbed, fault, cores, message):
    before_each_step(monkeypatch, lambda start: start.index == 0 and fault())
    with pytest.warns(ace.DesignWarning):
        result = search(cores=cores)
    assert "1 of 2 starts failed (number 0)" in result.warnings[-1] and message in repr(result)
    xr.testing.assert_identical(result.trace, undisturbed.trace.sel(chain=[1]))


@linux_only
def test_a_worker_that_dies_once_changes_nothing(monkeypatch, undisturbed, tmp_path):
    def die_once(start):
        if start.index == 1 and start.trace and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)

    before_each_step(monkeypatch, die_once)
    with pytest.warns(ace.DesignWarning, match="A worker died"):
        assert_same(search(cores=2), undisturbed)


def test_every_start_failing_is_an_error(monkeypatch):
    before_each_step(monkeypatch, lambda start: 1 / 0)
    with pytest.raises(RuntimeError, match=r"Every start failed.*ZeroDivisionError"):
        search()


def test_a_long_budget_does_not_pile_up_starts(monkeypatch):
    monkeypatch.setattr(multistart, "MOST_STARTS", 20)
    options = OPTIONS | {"starts": None, "max_time": 1e6}
    result = ace.minimize(lambda x, draws, rng: (x - 0.5) ** 2, 0.0, (-1, 1), **options)
    assert 20 < result.settings["starts"] <= 52 and not result.interrupted
    assert result.design["x"] == pytest.approx(0.5, abs=1e-3)


def test_a_budget_too_short_for_a_sweep_is_reported():
    with pytest.warns(ace.DesignWarning, match="No start finished a sweep"):
        result = search(max_time=1e-9)
    assert not result.converged and np.isfinite(result.loss.value)
