"""Bayesian optimal experimental designs for ordinary PyMC models."""

from importlib import metadata as _metadata

from pymc_ace import designs, dimensional
from pymc_ace.api.evaluate import compare, evaluate
from pymc_ace.api.minimize import minimize
from pymc_ace.api.optimize import optimize
from pymc_ace.api.profile import plot_profile
from pymc_ace.errors import DesignWarning, UnsupportedModelError
from pymc_ace.estimate import Estimate
from pymc_ace.losses.alphabetic import AOptimal, DOptimal, EOptimal, VOptimal
from pymc_ace.losses.custom import Custom
from pymc_ace.losses.penalized import Penalized
from pymc_ace.losses.sel import SEL
from pymc_ace.losses.sil import SIL
from pymc_ace.plots.compare import plot_compare
from pymc_ace.plots.design import plot_design
from pymc_ace.plots.trace import plot_trace
from pymc_ace.results.result import Result
from pymc_ace.results.storage import load
from pymc_ace.search.method import ACE
from pymc_ace.space import Levels, Simplex

try:
    __version__ = _metadata.version("pymc-ace")
except _metadata.PackageNotFoundError:
    __version__ = "unknown"

__all__ = [
    "ACE",
    "SEL",
    "SIL",
    "AOptimal",
    "Custom",
    "DOptimal",
    "DesignWarning",
    "EOptimal",
    "Estimate",
    "Levels",
    "Penalized",
    "Result",
    "Simplex",
    "UnsupportedModelError",
    "VOptimal",
    "compare",
    "designs",
    "dimensional",
    "evaluate",
    "load",
    "minimize",
    "optimize",
    "plot_compare",
    "plot_design",
    "plot_profile",
    "plot_trace",
]
