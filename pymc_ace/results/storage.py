"""Results and checkpoints as netCDF files, without pickle. docs/saving.md describes the format."""

import json
import os
import shutil
import uuid
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_ace.arrays import Array, Design
from pymc_ace.categories import Categories, holds_labels
from pymc_ace.estimate import Estimate
from pymc_ace.search.multistart import Search
from pymc_ace.search.start import Start
from pymc_ace.tables.sheet import Sheet

FORMAT_VERSION = 2
Fields = dict[str, Any]  # those of a `Result`
_MARK = "pymc_ace_format"


@dataclass(frozen=True)
class Checkpoint:
    """A search in progress. `description` and `signature` identify its problem."""

    search: Search
    description: dict[str, Any]
    signature: Array


class _Arrays:
    """Gives each array a plain variable name, as users' names may hold anything."""

    def __init__(self) -> None:
        self.variables: dict[str, Any] = {}

    def put(self, key: str, array: Array | None) -> str | None:
        if array is None:
            return None
        # Shared dimensions: the time to write a file grows steeply with their number.
        self.variables[key] = ([f"axis_{k}_of_{n}" for k, n in enumerate(np.shape(array))], array)
        return key

    def put_all(self, prefix: str, arrays: Mapping[str, Array]) -> dict[str, Any]:
        """Labels go into the header as they are, since netCDF cannot hold every string."""
        return {
            name: {"labels": array} if holds_labels(array) else self.put(f"{prefix}_{k}", array)
            for k, (name, array) in enumerate(arrays.items())
        }


def as_json(value: Any) -> str:
    return json.dumps(value, default=lambda array: array.tolist())  # NumPy's scalars too


def _encode(result: Fields, checkpoint: Checkpoint | None) -> xr.Dataset:
    arrays, sheet = _Arrays(), result["_sheet"]
    index, settings = sheet.table.index, result["_prediction_points"]
    is_dated = isinstance(index, pd.DatetimeIndex)
    stacked = {name: np.stack([s[name] for s in settings]) for name in next(iter(settings), ())}
    header = {
        "design": arrays.put_all("design", result["design"]),
        "data": arrays.put_all("data", result["data"]),
        "prediction_points": arrays.put_all("points", stacked),
        "efficiency_bound": result["efficiency_bound"],
        "derivative": arrays.put_all("derivative", result["_derivative"]),
        "columns": arrays.put_all("column", {c: sheet.table[c].to_numpy() for c in sheet.table}),
        "index": {
            "name": index.name,
            "labels": (index.astype(str) if is_dated else index).tolist(),
            "dates": is_dated,
        },
        "sheet": {
            "inputs": sheet.inputs,
            "blocks": sheet.blocks,
            "fixed": sheet.fixed,
            "order_matters": sheet.order_matters,
            "categories": {name: asdict(own) for name, own in sheet.categories.items()},
        },
        "loss": asdict(result["loss"]),
        **{
            name: result[name]
            for name in ("gain", "converged", "interrupted", "warnings", "settings")
        },
    }
    if (sizes := result["sizes"]) is not None:
        header["sizes"] = {"columns": sizes.reset_index().to_dict("list"), "attrs": sizes.attrs}
    if checkpoint is not None:
        search = checkpoint.search
        size = max((len(s.x) for s in search.starts if s.x is not None), default=1)
        points = [np.full(size, np.nan) if s.x is None else s.x for s in search.starts]
        header["checkpoint"] = {
            "description": checkpoint.description,
            "signature": arrays.put("signature", checkpoint.signature),
            "points": arrays.put("start_points", np.array(points).reshape(-1, size)),
            "search": vars(search)
            | {
                "scouted": arrays.put("scouted", search.scouted),
                "starts": [vars(start) | {"x": None} for start in search.starts],
            },
        }
    attributes = {_MARK: FORMAT_VERSION, "header": as_json(header)}
    return xr.Dataset(arrays.variables | dict(result["trace"].data_vars), attrs=attributes)


def _decode(dataset: xr.Dataset) -> tuple[Fields, Checkpoint | None]:
    header = json.loads(dataset.attrs["header"])

    def arrays(keys: Mapping[str, Any]) -> Design:
        return {
            name: dataset[key].to_numpy() if isinstance(key, str) else np.array(key["labels"])
            for name, key in keys.items()
        }

    index = pd.Index(header["index"]["labels"], name=header["index"]["name"])
    index = pd.to_datetime(index) if header["index"].get("dates") else index
    table = pd.DataFrame(arrays(header["columns"]), index=index)
    sheet, stacked = header["sheet"], arrays(header["prediction_points"])
    inputs = {name: tuple(columns) for name, columns in sheet["inputs"].items()}
    sheet["categories"] = {
        name: Categories(**own | {key: tuple(own[key]) for key in ("labels", "numbers")})
        for name, own in sheet.get("categories", {}).items()
    }
    result = {
        "design": arrays(header["design"]),
        "loss": Estimate(**header["loss"] | {"warnings": tuple(header["loss"]["warnings"])}),
        "trace": dataset[["loss"]].drop_attrs().drop_encoding(),
        "gain": header["gain"],
        "converged": header["converged"],
        "interrupted": header["interrupted"],
        "warnings": tuple(header["warnings"]),
        "data": arrays(header["data"]),
        "settings": header["settings"],
        "efficiency_bound": header.get("efficiency_bound"),  # format 1 has neither
        "_derivative": arrays(header.get("derivative", {})),
        "_sheet": Sheet(table, **sheet | {"inputs": inputs, "blocks": tuple(sheet["blocks"])}),
        "_prediction_points": tuple(
            dict(zip(stacked, values, strict=True))
            for values in zip(*stacked.values(), strict=True)
        ),
    }
    if "sizes" in header:
        result["sizes"] = pd.DataFrame(header["sizes"]["columns"]).set_index("n_runs")
        result["sizes"].attrs = header["sizes"]["attrs"]
    if "checkpoint" not in header:
        return result, None
    saved = header["checkpoint"]
    fields = saved["search"]
    starts = [
        Start(**start | {"x": None if np.isnan(x).any() else x, "trace": tuple(start["trace"])})
        for start, x in zip(fields["starts"], dataset[saved["points"]].to_numpy(), strict=True)
    ]
    scouted = fields["scouted"] and dataset[fields["scouted"]].to_numpy()
    search = Search(scouted, starts, fields["due"], fields["notes"])
    return result, Checkpoint(search, saved["description"], dataset[saved["signature"]].to_numpy())


def check_writable(path: str | os.PathLike[str]) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"The path must be a file name, such as 'design.nc'; got {path!r}.")
    target = Path(path).expanduser().resolve()
    if target.is_dir():
        raise IsADirectoryError(
            f"{str(path)!r} is a folder. Give a file name, such as 'design.nc'."
        )
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder of {str(path)!r} does not exist. Create it first.")
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"The folder of {str(path)!r} is not writable. Choose another.")
    return target


def write(
    path: str | os.PathLike[str], result: Fields, checkpoint: Checkpoint | None = None
) -> None:
    target = check_writable(path)
    content = bytes(_encode(result, checkpoint).to_netcdf(engine="h5netcdf"))
    scratch = target.with_name(f".{target.name[:40]}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with scratch.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


def read(path: str | os.PathLike[str]) -> tuple[Fields, Checkpoint | None]:
    source, name = Path(path).expanduser(), repr(str(path))
    with source.open("rb") as file:
        is_hdf5 = file.read(4) == b"\x89HDF"
    foreign = ValueError(f"{name} is not a pymc-ace result. Load a file written by Result.save.")
    damaged = ValueError(f"{name} is damaged or cut short. Copy it again, or rerun the search.")
    if not is_hdf5:
        raise foreign if source.stat().st_size >= 4 else damaged
    try:
        dataset = xr.load_dataset(source, engine="h5netcdf", decode_times=False, phony_dims="sort")
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise damaged from error
    version = dataset.attrs.get(_MARK)
    if not isinstance(version, int | np.integer):
        raise foreign
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{name} has format {version}, from a newer pymc-ace; this one reads up to format "
            f"{FORMAT_VERSION}. Upgrade pymc-ace."
        )
    try:
        return _decode(dataset)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise damaged from error
