"""A session as a file. docs/saving.md describes the format."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_ace.arrays import Array, Design
from pymc_ace.categories import as_cells, is_label
from pymc_ace.losses.alphabetic import AOptimal, DOptimal, EOptimal, VOptimal
from pymc_ace.losses.sel import SEL
from pymc_ace.losses.sil import SIL
from pymc_ace.results import labels
from pymc_ace.results.files import Arrays, get_all, read_file, write_file
from pymc_ace.sequential.particles import Particles
from pymc_ace.sequential.record import Batch
from pymc_ace.space.domains import Integers, Levels, Simplex

# Nothing else is ever built from a file.
_PLAIN: dict[str, Any] = {
    kind.__name__: kind
    for kind in (Levels, Integers, Simplex, SIL, SEL, DOptimal, AOptimal, EOptimal, VOptimal)
}


@dataclass(frozen=True)
class Saved:
    """`arguments` are those of `Sequential` that a file can hold, and `lacking` names the rest.

    A model is recognised by its prior's `quantiles`, and by the likelihood at the parameters of
    the first particles, the `probes`.
    """

    arguments: dict[str, Any]
    lacking: list[str]
    batches: tuple[Batch, ...]
    particles: Particles
    probes: Design
    quantiles: Array


def _encoded(value: Any) -> Any:
    """Raises TypeError for a function, or anything else that is not plain data."""
    if type(value) in _PLAIN.values():
        own = {field.name: _encoded(getattr(value, field.name)) for field in fields(value)}
        return {"kind": type(value).__name__, "fields": own}
    if isinstance(value, pd.DataFrame):
        columns = [(name, column.tolist()) for name, column in value.items()]
        return {"kind": "table", "items": _pairs(columns), "index": _index(value)}
    if isinstance(value, pd.Series):
        return {"kind": "series", "values": _encoded(value.tolist()), "index": _index(value)}
    if isinstance(value, xr.DataArray):
        coords = {dim: index.tolist() for dim, index in value.indexes.items() if dim in value.dims}
        parts = {"data": value.to_numpy(), "dims": value.dims, "coords": coords}
        return {"kind": "array", "items": _pairs(parts.items())}
    if isinstance(value, Mapping):
        return {"kind": "dict", "items": _pairs(value.items())}
    if isinstance(value, np.ndarray | np.generic | pd.Index | pd.api.extensions.ExtensionArray):
        return _encoded(as_cells(value).tolist())
    if isinstance(value, tuple):  # in `at`, a range and not two points
        return {"kind": "tuple", "values": _encoded(list(value))}
    if isinstance(value, list | range):
        return [_encoded(item) for item in value]
    if not (value is None or isinstance(value, str | int | float)):
        labels.encode(value)  # only to raise
    return value


def _pairs(items: Iterable[tuple[Any, Any]]) -> list[Any]:
    return _encoded([list(pair) for pair in items])


def _index(table: pd.DataFrame | pd.Series) -> dict[str, Any] | None:
    """Rows are matched by their labels, so those are part of the value."""
    if table.index.equals(pd.RangeIndex(len(table))) and table.index.name is None:
        return None
    if isinstance(table.index, pd.MultiIndex):
        return {
            "levels": _encoded([list(row) for row in table.index]),
            "names": list(table.index.names),
        }
    _encoded(table.index)  # only to raise
    return labels.encode_index(table.index)


def _decoded_index(saved: dict[str, Any] | None) -> pd.Index | None:
    if saved and "levels" in saved:
        return pd.MultiIndex.from_tuples(map(tuple, saved["levels"]), names=saved["names"])
    return labels.decode_index(saved) if saved else None


def _decoded(value: Any) -> Any:
    if not isinstance(value, dict):
        return [_decoded(item) for item in value] if isinstance(value, list) else value
    kind = value["kind"]
    if kind in _PLAIN:
        return _PLAIN[kind](**{k: _decoded(v) for k, v in value["fields"].items()})
    if kind == "tuple":
        return tuple(_decoded(value["values"]))
    index = _decoded_index(value.get("index"))
    if kind == "series":
        return pd.Series(_decoded(value["values"]), index)
    items = dict(_decoded(value["items"]))
    if kind == "table":
        return pd.DataFrame(items, index)
    return xr.DataArray(**items) if kind == "array" else items


def _put_draws(arrays: Arrays, draws: xr.Dataset) -> dict[str, Any]:
    labelled = {dim: index for dim, index in draws.indexes.items() if dim in draws.dims}
    return {
        "values": arrays.put_all("start", {str(n): v.to_numpy() for n, v in draws.items()}),
        "dims": {name: values.dims for name, values in draws.items()},
        "coords": {
            dim: [x if is_label(x) or isinstance(x, Real) else str(x) for x in index.tolist()]
            for dim, index in labelled.items()
            if not isinstance(index, pd.MultiIndex)
        },
    }


def write(path: str | os.PathLike[str], saved: Saved) -> None:
    arrays, arguments, lacking = Arrays(), {}, []
    start = saved.arguments["posterior"]
    for name in (name for name in saved.arguments if name != "posterior"):
        try:
            arguments[name] = _encoded(saved.arguments[name])
        except TypeError:
            lacking.append(name)
    names = list(saved.batches[0].values) if saved.batches else []
    columns = {n: np.concatenate([b.values[n].ravel() for b in saved.batches]) for n in names}
    state = vars(saved.particles)
    header = {
        "arguments": arguments,
        "lacking": lacking,
        "start": None if start is None else _put_draws(arrays, start),
        "batches": [[b.n_runs, [b.values[n].shape for n in names]] for b in saved.batches],
        "columns": arrays.put_all("column", columns),
        "particles": arrays.put_all("particles", {n: np.asarray(v) for n, v in state.items()}),
        "probes": arrays.put_all("probe", saved.probes),
        "quantiles": arrays.put("quantiles", saved.quantiles),
    }
    write_file(path, "session", header, arrays.variables)


def _decode(header: Any, dataset: xr.Dataset) -> Saved:
    arguments = {name: _decoded(value) for name, value in header["arguments"].items()}
    if start := header["start"]:
        values = get_all(dataset, start["values"])
        variables = {name: (start["dims"][name], values[name]) for name in values}
        arguments["posterior"] = xr.Dataset(variables, start["coords"])
    rest, batches = get_all(dataset, header["columns"]), []
    for n_runs, shapes in header["batches"]:
        batches.append(Batch(n_runs, {}))
        for name, shape in zip(rest, shapes, strict=True):
            own, rest[name] = np.split(rest[name], [int(np.prod(shape))])
            batches[-1].values[name] = own.reshape(shape)
    state: Any = {
        n: v if v.ndim else float(v) for n, v in get_all(dataset, header["particles"]).items()
    }
    probes, quantiles = get_all(dataset, header["probes"]), dataset[header["quantiles"]].to_numpy()
    return Saved(
        arguments, header["lacking"], tuple(batches), Particles(**state), probes, quantiles
    )


def read(path: str | os.PathLike[str]) -> Saved:
    return read_file(path, "session", _decode)
