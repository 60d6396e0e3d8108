"""Hold default `evaluate` calls to exact values, and time them.

python tests/benchmarks/accuracy.py [part of a case's name]
"""

import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from closed_forms import CASES, build

import pymc_ace as ace


def main(wanted: str = "") -> None:
    print(f"{'case':42}{'exact':>12}{'estimate':>12}{'mcse':>9}{'of allowed':>11}{'time':>7}")
    for name in (name for name in CASES if wanted in name):
        keywords, truth, allowed = build(name)
        began = time.perf_counter()
        estimate = ace.evaluate(**keywords, random_seed=1)
        print(
            f"{name:42}{truth:12.5g}{estimate.value:12.5g}{estimate.mcse:9.2g}"
            f"{abs(estimate.value - truth) / allowed:11.0%}{time.perf_counter() - began:6.1f}s"
            f"  {estimate.estimator}, {estimate.draws} draws, ess {estimate.ess or 0:.0f}",
            flush=True,
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
