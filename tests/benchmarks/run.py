"""Scores, times and memory of default searches, beside the published designs.

    python tests/benchmarks/run.py [NAME ...] [--seeds 5] [--designs FOLDER]

A name is a problem from tests/problems.py or a check from checks.py; the default is all of them.
Each runs in a process of its own. `--designs` keeps the designs as CSV files.
"""

import argparse
import importlib.util
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))
NEEDS = {"bambi": "bambi", "marketing": "pymc_marketing", "staircase": "questplus"}


def peak_megabytes():
    """The largest of this process and its workers."""
    who = (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    return max(resource.getrusage(one).ru_maxrss for one in who) / 1024


def search(name, seeds, folder):
    from problems import PROBLEMS, PUBLISHED

    import pymc_ace as ace

    designs, times = {}, []
    for seed in range(1, int(seeds) + 1):
        arguments, began = PROBLEMS[name](), time.perf_counter()
        result = ace.optimize(**arguments, random_seed=seed, progressbar=False)
        times.append(time.perf_counter() - began)
        designs[seed] = result
        if folder:
            result.to_dataframe().to_csv(Path(folder, f"{name}-{seed}.csv"), index=False)
    peak, published = (
        peak_megabytes(),
        {"published": {"x": PUBLISHED[name]}} if name in PUBLISHED else {},
    )
    scores = ace.compare(
        designs | published, arguments["loss"], model=arguments["model"], random_seed=0
    )["loss"]
    theirs = scores.pop("published") if published else np.nan
    distinct = [len(result.to_dataframe().drop_duplicates()) for result in designs.values()]
    return {
        "distinct": max(distinct),
        "scores": scores.tolist(),
        "reported": [str(result.loss) for result in designs.values()],
        "published": theirs,
        "times": times,
        "peak": peak,
    }


def in_own_process(cache, *arguments):
    caches = {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": cache}
    command = [sys.executable, "-W", "ignore::FutureWarning", __file__, "--child", *arguments]
    done = subprocess.run(command, env=os.environ | caches, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def report_problem(name, seeds, folder):
    with tempfile.TemporaryDirectory() as cache:
        cold = in_own_process(cache, name, "1", "")
        warm = in_own_process(cache, name, str(seeds), folder)
    seconds = np.median(warm["times"])
    extra = cold["times"][0] - warm["times"][0]
    print(
        f"{name:21}{np.median(warm['scores']):9.4f}{max(warm['scores']):9.4f}{seconds:7.1f} s"
        f"{max(warm['times']):7.1f} s{cold['times'][0]:7.1f} s{extra:+6.1f} s"
        f"{max(cold['peak'], warm['peak']):6.0f} MB{warm['distinct']:10}{warm['published']:11.4f}"
        f"  {warm['reported'][0]}",
        flush=True,
    )


def main():
    if sys.argv[1:2] == ["--child"]:
        from checks import CHECKS

        name, *rest = sys.argv[2:]
        print(
            json.dumps(
                f"{CHECKS[name](*rest)}; peak {peak_megabytes():.0f} MB"
                if name in CHECKS
                else search(name, *rest)
            )
        )
        return
    from checks import CHECKS
    from problems import PROBLEMS

    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="*", help=", ".join([*PROBLEMS, *CHECKS]))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--designs", default="")
    options = parser.parse_args()
    lacking = {name for name, package in NEEDS.items() if not importlib.util.find_spec(package)}
    names = options.names or [name for name in (*PROBLEMS, *CHECKS) if name not in lacking]
    if unknown := set(names) - {*PROBLEMS, *CHECKS}:
        parser.error(f"unknown names: {sorted(unknown)}")
    if options.designs:
        Path(options.designs).mkdir(parents=True, exist_ok=True)
    print(" " * 21, "  median    worst     warm  slowest     cold   extra   memory", end="")
    print("  settings  published  reported at seed 1")
    for name in (name for name in names if name in PROBLEMS):
        report_problem(name, options.seeds, options.designs)
    with tempfile.TemporaryDirectory() as cache:
        for name in (name for name in names if name in CHECKS):
            print(f"{name}: {in_own_process(cache, name, options.designs)}", flush=True)


if __name__ == "__main__":
    main()
