"""The front ends: whatever `model=` takes becomes an ordinary PyMC model here.

`read` is the way in. `dims.py` serves models that use `pymc.dims`, `marketing.py` a pymc-marketing
`MMM`, and `bambi.py` a Bambi model, with `formula.py` and the files named after it.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import pymc as pm

from pymc_ace.model.priors.posterior import opened
from pymc_ace.model.read.dag import DAG
from pymc_ace.model.read.front.dims import lowered


def _comes_from(model: Any, package: str, *names: str) -> bool:
    """Without importing the package, which is slow and optional."""
    return any(
        base.__module__.startswith(f"{package}.") and base.__name__ in names
        for base in type(model).__mro__
    )


def _pymc_model(model: Any) -> Any:
    if model is None:
        try:
            return pm.modelcontext(None)
        except TypeError:
            raise TypeError(
                "There is no model: call this inside `with model:`, or pass `model=`."
            ) from None
    # Model builders, such as pymc-marketing's, keep theirs in an attribute.
    inner = model if isinstance(model, pm.Model) else getattr(model, "model", None)
    if not isinstance(inner, pm.Model):
        raise TypeError(
            f"`model` must be a pm.Model, got {type(model).__name__}. A bambi.Model will do too, "
            "or an object that has been fitted and holds a pm.Model as `.model`."
        )
    return inner


def read(model: Any, posterior: Any, mentions: Iterable[Mapping[str, Any]] = ()) -> tuple[DAG, Any]:
    """The model's DAG and its posterior. `mentions` map inputs to values that a call gives them."""
    posterior = opened(posterior)
    if _comes_from(model, "bambi", "Model"):
        from pymc_ace.model.read.front.bambi import read_bambi

        return read_bambi(model, posterior, mentions)
    inner = _pymc_model(model)
    if _comes_from(model, "pymc_marketing", "MMM", "BaseMMM"):
        from pymc_ace.model.read.front.marketing import read_marketing

        return read_marketing(model, posterior), posterior
    return DAG(lowered(inner)), posterior
