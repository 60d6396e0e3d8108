"""The arguments that steer a search."""

import os
import time
from concurrent.futures import Executor
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from pymc_ace.arguments import as_cores, as_count, as_seed, check_executor
from pymc_ace.expected_loss import RESERVE
from pymc_ace.processes import refuse_rerun_script
from pymc_ace.search.method import ACE, SearchMethod

MOST_STARTS = 10_000
_LARGEST_WAVE = 32  # starts, unless the user gives their number; more cores would be idle


@dataclass
class Controls:
    """With `max_time` and no number of `starts`, waves follow one another until the deadline."""

    method: Any
    starts: Any
    max_time: Any
    cores: Any
    executor: Executor | None
    checkpoint: str | os.PathLike[str] | None
    random_seed: Any
    progressbar: bool
    began: float = field(default_factory=time.time)
    reserve: float = RESERVE  # seconds for the final estimate
    thoroughness: float = 1.0  # of the final estimate

    def __post_init__(self) -> None:
        refuse_rerun_script()
        self.method = ACE() if self.method is None else self.method
        if not isinstance(self.method, SearchMethod):
            raise TypeError(
                f"`method` must be an ace.ACE(...) or ace.Annealing(...); got {self.method!r}."
            )
        if self.starts is not None:
            self.starts = as_count(self.starts, "starts", MOST_STARTS)
        self.cores = min(as_cores(self.cores), self.starts or _LARGEST_WAVE)
        is_duration = isinstance(self.max_time, Real) and 0 < float(self.max_time) < np.inf
        if self.max_time is not None and not is_duration:
            raise ValueError(
                f"`max_time` must be a positive number of seconds; got {self.max_time!r}."
            )
        check_executor(self.executor)
        self.random_seed = None if self.random_seed is None else as_seed(self.random_seed)

    def after(self, share: float, most_left: float = np.inf) -> float:
        """The time at which `share` of the budget is spent, or only `most_left` seconds remain."""
        if self.max_time is None:
            return np.inf
        return self.began + max(share * self.max_time, self.max_time - most_left)

    @property
    def deadline(self) -> float:
        """For the sweeps. The final estimate gets its `reserve`, or in proportion under 10 s."""
        return self.after(1 - self.reserve / 10, self.reserve)
