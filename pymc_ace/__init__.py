"""Bayesian optimal experimental designs for ordinary PyMC models."""

import importlib as _importlib
import typing as _typing

if _typing.TYPE_CHECKING:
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

# Each name is imported on first use, as pandas, xarray and SciPy's optimisers are slow to load.
_HOMES = {
    "ACE": "search.method",
    "AOptimal": "losses.alphabetic",
    "Custom": "losses.custom",
    "DOptimal": "losses.alphabetic",
    "DesignWarning": "errors",
    "EOptimal": "losses.alphabetic",
    "Estimate": "estimate",
    "Levels": "space",
    "Penalized": "losses.penalized",
    "Result": "results.result",
    "SEL": "losses.sel",
    "SIL": "losses.sil",
    "Simplex": "space",
    "UnsupportedModelError": "errors",
    "VOptimal": "losses.alphabetic",
    "compare": "api.evaluate",
    "evaluate": "api.evaluate",
    "load": "results.storage",
    "minimize": "api.minimize",
    "optimize": "api.optimize",
    "plot_compare": "plots.compare",
    "plot_design": "plots.design",
    "plot_profile": "api.profile",
    "plot_trace": "plots.trace",
}


def __getattr__(name: str) -> _typing.Any:
    if name == "__version__":
        return _importlib.import_module("pymc_ace.versions").versions()["pymc-ace"]
    if name not in __all__:
        raise AttributeError(f"module 'pymc_ace' has no attribute {name!r}")
    module = _importlib.import_module(f"pymc_ace.{_HOMES.get(name, name)}")
    globals()[name] = getattr(module, name) if name in _HOMES else module
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
