"""The container of draws that this version of ArviZ reads."""

from typing import Any

import xarray as xr


def as_container(groups: dict[str, xr.Dataset]) -> Any:
    import arviz as az

    if az.__version__.startswith("0."):
        return az.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)
