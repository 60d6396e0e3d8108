"""Results and checkpoints as netCDF files, without pickle. docs/saving.md describes the format."""

import os
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_ace.arrays import Array, Design
from pymc_ace.categories import Categories
from pymc_ace.estimate import Estimate
from pymc_ace.results.files import Arrays, get_all, read_file, write_file
from pymc_ace.results.labels import decode_index, encode_index
from pymc_ace.search.multistart import Search
from pymc_ace.search.start import Start
from pymc_ace.tables.sheet import Sheet

Fields = dict[str, Any]  # those of a `Result`


@dataclass(frozen=True)
class Checkpoint:
    """A search in progress. `description` and `signature` identify its problem.

    The signature was worked out at the designs `points`, and the simulated experiments `probes`.
    """

    search: Search
    description: dict[str, Any]
    signature: Array
    points: Array
    probes: Design


def _fields(own: Categories) -> dict[str, Any]:
    """Without an empty `declared`, which earlier releases do not know."""
    return {key: value for key, value in asdict(own).items() if key != "declared" or value}


def _categories(fields: dict[str, Any]) -> Categories:
    lists: Any = {key: tuple(value) for key, value in fields.items() if isinstance(value, list)}
    return Categories(**fields | lists)


def write(
    path: str | os.PathLike[str], result: Fields, checkpoint: Checkpoint | None = None
) -> None:
    arrays, sheet = Arrays(), result["_sheet"]
    settings = result["_prediction_points"]
    stacked = {name: np.stack([s[name] for s in settings]) for name in next(iter(settings), ())}
    header = {
        "design": arrays.put_all("design", result["design"]),
        "data": arrays.put_all("data", result["data"]),
        "prediction_points": arrays.put_all("points", stacked),
        "efficiency_bound": result["efficiency_bound"],
        "derivative": arrays.put_all("derivative", result["_derivative"]),
        "columns": arrays.put_all("column", {c: sheet.table[c].to_numpy() for c in sheet.table}),
        "index": encode_index(sheet.table.index),
        "sheet": {
            "inputs": sheet.inputs,
            "blocks": sheet.blocks,
            "fixed": sheet.fixed,
            "order_matters": sheet.order_matters,
            "categories": {name: _fields(own) for name, own in sheet.categories.items()},
        },
        "loss": {name: own for name, own in asdict(result["loss"]).items() if name != "notes"},
        "notes": result["loss"].notes,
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
            "signed_points": arrays.put("signed_points", checkpoint.points),
            "probes": arrays.put_all("probe", checkpoint.probes),
            "points": arrays.put("start_points", np.array(points).reshape(-1, size)),
            "search": vars(search)
            | {
                "scouted": arrays.put("scouted", search.scouted),
                "starts": [vars(start) | {"x": None} for start in search.starts],
            },
        }
    write_file(path, "result", header, arrays.variables | dict(result["trace"].data_vars))


def _decode(header: Any, dataset: xr.Dataset) -> tuple[Fields, Checkpoint | None]:
    arrays = partial(get_all, dataset)
    table = pd.DataFrame(arrays(header["columns"]), index=decode_index(header["index"]))
    sheet, stacked = header["sheet"], arrays(header["prediction_points"])
    inputs = {name: tuple(columns) for name, columns in sheet["inputs"].items()}
    saved_categories = sheet.get("categories", {})
    sheet["categories"] = {name: _categories(own) for name, own in saved_categories.items()}
    result = {
        "design": arrays(header["design"]),
        "loss": Estimate(
            **header["loss"] | {"warnings": tuple(header["loss"]["warnings"])},
            notes=tuple(header.get("notes", ())),
        ),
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
    signature = dataset[saved["signature"]].to_numpy()
    points = dataset[saved["signed_points"]].to_numpy() if "signed_points" in saved else np.zeros(0)
    probes = arrays(saved.get("probes", {}))
    return result, Checkpoint(search, saved["description"], signature, points, probes)


def read(path: str | os.PathLike[str]) -> tuple[Fields, Checkpoint | None]:
    return read_file(path, "result", _decode)
