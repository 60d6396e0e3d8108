"""The design does not depend on where the starts run; and the progress bar."""

import multiprocessing
import os
import subprocess
import sys
import threading
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from functools import cache

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_ace as ace

OPTIONS = {"starts": 2, "cores": 1, "random_seed": 1, "progressbar": False}
SEARCH = (
    "ace.minimize(lambda x, draws, rng: (x - 0.5) ** 2, 0.0, (-1, 1), starts=2, random_seed=1, {})"
)


def search(problem="constrained", **options):
    with pm.Model():
        x = pm.Data("x", np.zeros(2))
        pm.Poisson("y", pm.math.exp(pm.Normal("b", 0, 0.5) * x), observed=np.zeros(2))
        losses = {
            "constrained": ace.Penalized("d", lambda design: 0.1 * design["x"].sum()),
            # The offset makes the final estimate precise enough with few draws.
            "custom": ace.Custom(
                lambda design, draws: 9 + (draws["b"] - draws.posterior_mean(lambda p: p["b"])) ** 2
            ),
        }
        return ace.optimize(
            {"x": (0, 1)},
            losses[problem],
            constraints=[lambda design: 1 - (design["x"] ** 2).sum()],
            method=ace.ACE(max_sweeps=2, draws=32, inner_draws=32),
            **OPTIONS | options,
        )


local = cache(search)


def assert_same(result, problem="constrained"):
    np.testing.assert_array_equal(result.design["x"], local(problem).design["x"])
    xr.testing.assert_identical(result.trace, local(problem).trace)
    assert result.loss == local(problem).loss


@pytest.fixture(scope="module", params=["cores", "threads", "spawn", "dask"])
def placement(request):
    if request.param == "cores":
        yield {"cores": 2}
    elif request.param == "threads":
        with ThreadPoolExecutor(2) as pool:
            yield {"executor": pool}
    elif request.param == "spawn":
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            yield {"executor": pool}
    else:
        distributed = pytest.importorskip("distributed")
        with (
            distributed.LocalCluster(
                n_workers=2,
                threads_per_worker=1,
                processes=True,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                worker_dashboard_address="127.0.0.1:0",
            ) as cluster,
            distributed.Client(cluster) as client,
        ):
            yield {"executor": client.get_executor()}


@pytest.mark.parametrize("problem", ["constrained", "custom"])
def test_the_same_seed_gives_the_same_design(placement, problem):
    result = search(problem, **placement)
    assert result.warnings == local(problem).warnings  # so nothing fell back on local cores
    assert_same(result, problem)


class Flaky(Executor):
    """Cancels its first task, and runs the others at once."""

    calls = 0

    def submit(self, function, *arguments):
        self.calls += 1
        future = Future()
        future.cancel() if self.calls == 1 else future.set_result(function(*arguments))
        return future


def test_an_executor_that_loses_one_task_is_kept():
    with pytest.warns(ace.DesignWarning, match="CancelledError.*run again on local cores"):
        assert_same(search(executor=(executor := Flaky())))
    assert executor.calls > 2


def test_a_closed_executor_is_reported():
    (executor := ThreadPoolExecutor(1)).shutdown()
    with pytest.warns(ace.DesignWarning, match="after shutdown.*run again on local cores"):
        assert_same(search(executor=executor))


def test_a_function_that_cannot_be_sent():
    lock = threading.Lock()
    with ThreadPoolExecutor(1) as pool, pytest.raises(TypeError, match="cannot be sent"):
        ace.minimize(lambda x, draws, rng: x + lock.locked(), 0.0, (0, 1), executor=pool, **OPTIONS)


def run_script(folder, *lines, **environment):
    (folder / "script.py").write_text("\n".join(["import pymc_ace as ace", *lines]))
    return subprocess.run(
        [sys.executable, str(folder / "script.py")],
        env=os.environ | environment,
        capture_output=True,
        encoding="utf-8",
        check=True,
    )


def test_a_script_needs_no_guard_and_its_output_stays_clean(tmp_path):
    report = f"print({SEARCH.format('cores=2')}.warnings)"
    as_on_macos = "ace.processes._START_METHOD = 'spawn'"
    terminal = {"TTY_COMPATIBLE": "1", "FORCE_COLOR": "1", "TERM": "xterm", "COLUMNS": "100"}
    done = run_script(tmp_path, report, as_on_macos, report, **terminal)
    assert done.stdout == "()\n()\n"
    assert "Preparing the search" in done.stderr and "Starts: 2, sweeps: " in done.stderr
    assert (
        done.stderr.rfind("\x1b[?25h") > done.stderr.rfind("\x1b[?25l") >= 0
    )  # the cursor is back


def test_a_script_with_its_own_pool_is_told_to_add_a_guard(tmp_path):
    done = run_script(
        tmp_path,
        "import concurrent.futures as futures, multiprocessing",
        "pool = futures.ProcessPoolExecutor(1, multiprocessing.get_context('spawn'))",
        f"print({SEARCH.format('executor=pool, cores=1')}.design['x'].round(2))",
    )
    assert done.stdout == "0.5\n" and 'under `if __name__ == "__main__":`' in done.stderr


def test_the_bar_and_the_summary_in_a_notebook(tmp_path):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    sources = ["import sys; sys.modules['ipywidgets'] = None; import pymc_ace as ace"]
    cells = [nbformat.v4.new_code_cell(source) for source in [*sources, SEARCH.format("cores=2")]]
    nbclient.NotebookClient(nbformat.v4.new_notebook(cells=cells), timeout=300).execute(
        cwd=tmp_path
    )
    bar, summary = cells[1].outputs
    assert '<progress value="1.000"' in bar.data["text/html"]
    assert "Design of 1 run:" in summary.data["text/html"]
