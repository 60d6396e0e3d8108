"""Results and checkpoints as netCDF files, without pickle. docs/saving.md describes the format.

The keys are part of that format, and stay as they are when an attribute is renamed.
"""

import os
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_ace.arrays import Array, Design
from pymc_ace.categories import Categories
from pymc_ace.estimate import Estimate
from pymc_ace.results import compat
from pymc_ace.results.files import Arrays, get_all, read_file, write_file
from pymc_ace.results.labels import decode_index, encode_index
from pymc_ace.search.multistart import Search
from pymc_ace.search.start import Start
from pymc_ace.tables.sheet import Sheet

Fields = dict[str, Any]  # those of a `Result`
Json = dict[str, Any]


@dataclass(frozen=True)
class Checkpoint:
    """A search in progress. `description` and `signature` identify its problem.

    The signature was worked out at the designs `points`, and the simulated experiments `probes`.
    """

    search: Search
    description: dict[str, Any]
    signature: Array
    points: Array  # (designs, coordinates)
    probes: Design


def write(
    path: str | os.PathLike[str], result: Fields, checkpoint: Checkpoint | None = None
) -> None:
    arrays = Arrays()
    header = _encode_result(result, arrays)
    if checkpoint is not None:
        header["checkpoint"] = _encode_checkpoint(checkpoint, arrays)
    write_file(path, "result", header, arrays.variables | dict(result["trace"].data_vars))


def read(path: str | os.PathLike[str]) -> tuple[Fields, Checkpoint | None]:
    return read_file(path, "result", _decode)


def _decode(header: Json, dataset: xr.Dataset) -> tuple[Fields, Checkpoint | None]:
    header, dataset = compat.upgrade_result(header, dataset)
    result = _decode_result(header, dataset)
    if "checkpoint" not in header:
        return result, None
    return result, _decode_checkpoint(header["checkpoint"], dataset)


def _encode_result(result: Fields, arrays: Arrays) -> Json:
    loss = asdict(result["loss"])
    notes = loss.pop("notes")  # apart, as earlier releases take every key of "loss" for a field
    header = {
        "design": arrays.put_all("design", result["design"]),
        "data": arrays.put_all("data", result["data"]),
        "prediction_points": arrays.put_all("points", _stack(result["_prediction_points"])),
        "efficiency_bound": result["efficiency_bound"],
        "derivative": arrays.put_all("derivative", result["_derivative"]),
        **_encode_sheet(result["_sheet"], arrays),
        "loss": loss,
        "notes": notes,
        "gain": result["gain"],
        "converged": result["converged"],
        "interrupted": result["interrupted"],
        "warnings": result["warnings"],
        "settings": result["settings"],
    }
    sizes = result["sizes"]
    if sizes is not None:
        columns = sizes.rename_axis("n_runs").reset_index().to_dict("list")
        header["sizes"] = {"columns": columns, "attrs": sizes.attrs, "along": sizes.index.name}
    return header


def _decode_result(header: Json, dataset: xr.Dataset) -> Fields:
    loss = _with_tuples(header["loss"] | {"notes": header["notes"]})
    result = {
        "design": get_all(dataset, header["design"]),
        "data": get_all(dataset, header["data"]),
        "_prediction_points": _unstack(get_all(dataset, header["prediction_points"])),
        "efficiency_bound": header["efficiency_bound"],
        "_derivative": get_all(dataset, header["derivative"]),
        "_sheet": _decode_sheet(header, dataset),
        "loss": Estimate(**loss),
        "trace": dataset[["loss"]].drop_attrs().drop_encoding(),
        "gain": header["gain"],
        "converged": header["converged"],
        "interrupted": header["interrupted"],
        "warnings": tuple(header["warnings"]),
        "settings": header["settings"],
    }
    if "sizes" in header:
        result["sizes"] = pd.DataFrame(header["sizes"]["columns"]).set_index("n_runs")
        result["sizes"].index.name = header["sizes"]["along"]
        result["sizes"].attrs = header["sizes"]["attrs"]
    return result


def _with_tuples(fields: Json) -> Json:
    """JSON turns a tuple into a list."""
    tuples = {key: tuple(value) for key, value in fields.items() if isinstance(value, list)}
    return fields | tuples


def _stack(designs: tuple[Design, ...]) -> Design:
    """One array for each input, whose new first axis counts the designs."""
    if not designs:
        return {}
    return {name: np.stack([design[name] for design in designs]) for name in designs[0]}


def _unstack(stacked: Design) -> tuple[Design, ...]:
    values_by_design = zip(*stacked.values(), strict=True)
    return tuple(dict(zip(stacked, values, strict=True)) for values in values_by_design)


def _encode_sheet(sheet: Sheet, arrays: Arrays) -> Json:
    columns = {name: sheet.table[name].to_numpy() for name in sheet.table}
    categories = {name: asdict(own) for name, own in sheet.categories.items()}
    for fields in categories.values():
        if not fields["declared"]:
            del fields["declared"]  # so that earlier releases can open the file
    return {
        "columns": arrays.put_all("column", columns),
        "index": encode_index(sheet.table.index),
        "sheet": {
            "inputs": sheet.inputs,
            "blocks": sheet.blocks,
            "fixed": sheet.fixed,
            "order_matters": sheet.order_matters,
            "categories": categories,
        },
    }


def _decode_sheet(header: Json, dataset: xr.Dataset) -> Sheet:
    saved = header["sheet"]
    return Sheet(
        table=pd.DataFrame(get_all(dataset, header["columns"]), decode_index(header["index"])),
        inputs=_with_tuples(saved["inputs"]),
        blocks=tuple(saved["blocks"]),
        fixed=saved["fixed"],
        order_matters=saved["order_matters"],
        categories={
            name: Categories(**_with_tuples(fields)) for name, fields in saved["categories"].items()
        },
    )


def _encode_checkpoint(checkpoint: Checkpoint, arrays: Arrays) -> Json:
    search = checkpoint.search
    return {
        "description": checkpoint.description,
        "signature": arrays.put("signature", checkpoint.signature),
        "signed_points": arrays.put("signed_points", checkpoint.points),
        "probes": arrays.put_all("probe", checkpoint.probes),
        "points": arrays.put("start_points", _designs_of(search.starts)),
        "search": {
            "scouted": arrays.put("scouted", search.scouted),
            "starts": [_encode_start(start) for start in search.starts],
            "due": search.due,
            "notes": search.notes,
        },
    }


def _decode_checkpoint(saved: Json, dataset: xr.Dataset) -> Checkpoint:
    return Checkpoint(
        search=_decode_search(saved["search"], dataset[saved["points"]].to_numpy(), dataset),
        description=saved["description"],
        signature=dataset[saved["signature"]].to_numpy(),
        points=dataset[saved["signed_points"]].to_numpy(),
        probes=get_all(dataset, saved["probes"]),
    )


def _decode_search(saved: Json, designs: Array, dataset: xr.Dataset) -> Search:
    scouted = None
    if saved["scouted"] is not None:
        scouted = dataset[saved["scouted"]].to_numpy()
    starts = [_decode_start(start, x) for start, x in zip(saved["starts"], designs, strict=True)]
    return Search(scouted=scouted, starts=starts, due=saved["due"], notes=saved["notes"])


def _designs_of(starts: list[Start]) -> Array:
    """Shape (starts, coordinates), with NaN for a start that has yet to draw its design."""
    n_coordinates = max((len(start.x) for start in starts if start.x is not None), default=1)
    designs = np.full((len(starts), n_coordinates), np.nan)
    for row, start in enumerate(starts):
        if start.x is not None:
            designs[row] = start.x
    return designs


def _encode_start(start: Start) -> Json:
    return {
        "index": start.index,
        "x": None,  # the designs of all starts share one array
        "trace": start.trace,
        "guided": start.guided,
        "perturbed": start.perturbed,
        "level": start.level,
        "converged": start.converged,
        "active": start.active,
        "saw_invalid": start.saw_invalid,
        "failure": start.failure,
        "obstacle": start.obstacle,
    }


def _decode_start(saved: Json, x: Array) -> Start:
    return Start(
        index=saved["index"],
        x=None if np.isnan(x).any() else x,
        trace=tuple(saved["trace"]),
        guided=saved["guided"],
        perturbed=saved["perturbed"],
        level=saved["level"],
        converged=saved["converged"],
        active=saved["active"],
        saw_invalid=saved["saw_invalid"],
        failure=saved["failure"],
        obstacle=saved["obstacle"],
    )
