"""Bayesian optimal experimental designs for ordinary PyMC models."""

import importlib as _importlib
import typing as _typing

if _typing.TYPE_CHECKING:
    from pymc_ace import designs, dimensional
    from pymc_ace.api.compare import compare
    from pymc_ace.api.evaluate import evaluate
    from pymc_ace.api.minimize import minimize
    from pymc_ace.api.optimize import optimize
    from pymc_ace.api.power import power
    from pymc_ace.api.profile import plot_profile
    from pymc_ace.api.sample_size import sample_size
    from pymc_ace.api.sequential import Sequential
    from pymc_ace.api.simulate import simulate
    from pymc_ace.api.summary import summary
    from pymc_ace.errors import DesignWarning, UnsupportedModelError
    from pymc_ace.estimate import Estimate
    from pymc_ace.losses.alphabetic import AOptimal, DOptimal, EOptimal, VOptimal
    from pymc_ace.losses.custom import Custom
    from pymc_ace.losses.decision import Decision
    from pymc_ace.losses.penalized import Penalized
    from pymc_ace.losses.rules import Probability, Width
    from pymc_ace.losses.sel import SEL
    from pymc_ace.losses.sil import SIL
    from pymc_ace.plots.bound import plot_bound
    from pymc_ace.plots.compare import plot_compare
    from pymc_ace.plots.design import plot_design
    from pymc_ace.plots.power import plot_power
    from pymc_ace.plots.sizes import plot_sizes
    from pymc_ace.plots.summary import plot_summary
    from pymc_ace.plots.trace import plot_trace
    from pymc_ace.results.result import Result, load
    from pymc_ace.search.method import ACE, Annealing
    from pymc_ace.space import Integers, Levels, Simplex

__all__ = [
    "ACE",
    "SEL",
    "SIL",
    "AOptimal",
    "Annealing",
    "Custom",
    "DOptimal",
    "Decision",
    "DesignWarning",
    "EOptimal",
    "Estimate",
    "Integers",
    "Levels",
    "Penalized",
    "Probability",
    "Result",
    "Sequential",
    "Simplex",
    "UnsupportedModelError",
    "VOptimal",
    "Width",
    "compare",
    "designs",
    "dimensional",
    "evaluate",
    "load",
    "minimize",
    "optimize",
    "plot_bound",
    "plot_compare",
    "plot_design",
    "plot_power",
    "plot_profile",
    "plot_sizes",
    "plot_summary",
    "plot_trace",
    "power",
    "sample_size",
    "simulate",
    "summary",
]

# Each name is imported on first use, as pandas, xarray and SciPy's optimisers are slow to load.
_HOMES = {
    **{
        f"api.{name}": (name,)
        for name in (
            "compare",
            "evaluate",
            "minimize",
            "optimize",
            "power",
            "sample_size",
            "simulate",
            "summary",
        )
    },
    "api.profile": ("plot_profile",),
    "api.sequential": ("Sequential",),
    "errors": ("DesignWarning", "UnsupportedModelError"),
    "estimate": ("Estimate",),
    "losses.alphabetic": ("AOptimal", "DOptimal", "EOptimal", "VOptimal"),
    "losses.rules": ("Probability", "Width"),
    "results.result": ("Result", "load"),
    "search.method": ("ACE", "Annealing"),
    "space": ("Integers", "Levels", "Simplex"),
    **{
        f"losses.{name.lower()}": (name,)
        for name in ("Custom", "Decision", "Penalized", "SEL", "SIL")
    },
    **{
        f"plots.{name}": (f"plot_{name}",)
        for name in ("bound", "compare", "design", "power", "sizes", "summary", "trace")
    },
}


def __getattr__(name: str) -> _typing.Any:
    if name == "__version__":
        return _importlib.import_module("pymc_ace.versions").versions()["pymc-ace"]
    if name not in __all__:
        raise AttributeError(f"module 'pymc_ace' has no attribute {name!r}")
    home = next((home for home, names in _HOMES.items() if name in names), None)
    module = _importlib.import_module(f"pymc_ace.{home or name}")
    globals()[name] = getattr(module, name) if home else module
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
