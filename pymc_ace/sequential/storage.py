"""A session as a file. docs/saving.md describes the format."""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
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

# From each attribute of `Particles` to its key in a file, which never changes.
_PARTICLE_KEYS = {
    "z": "z",
    "log_weights": "log_weights",
    "log_likelihood": "log_likelihood",
    "log_evidence": "log_evidence",
    "resampling_variance": "inbreeding",
    "collapse_variance": "rift",
}


@dataclass(frozen=True)
class Saved:
    """`arguments` are those of `Sequential` that a file can hold, and `lacking` names the rest.

    A model is recognised by its prior's `quantiles`, and by the likelihood at the parameters of
    the first particles, the `probes`.
    """

    arguments: dict[str, Any]
    batches: tuple[Batch, ...]
    particles: Particles
    probes: Design
    quantiles: Array
    lacking: Sequence[str] = ()


def _encoded(value: Any) -> Any:
    """As JSON can hold it. Raises TypeError for a function, or whatever is not plain data."""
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
        labels.encode(value)  # raises unless it is a label, which the file's writer encodes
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
    _encoded(table.index)  # raises unless it holds plain data
    return labels.encode_index(table.index)


def _decoded_index(saved: dict[str, Any] | None) -> pd.Index | None:
    if not saved:
        return None
    if "levels" in saved:
        return pd.MultiIndex.from_tuples(map(tuple, saved["levels"]), names=saved["names"])
    return labels.decode_index(saved)


def _decoded(value: Any) -> Any:
    if isinstance(value, list):
        return [_decoded(item) for item in value]
    if not isinstance(value, dict):
        return value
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
    if kind == "array":
        return xr.DataArray(**items)
    return items


def _put_draws(arrays: Arrays, draws: xr.Dataset) -> dict[str, Any]:
    coords = {}
    for dim, index in draws.indexes.items():
        if dim in draws.dims and not isinstance(index, pd.MultiIndex):
            coords[dim] = [_as_label(value) for value in index.tolist()]
    values = {str(name): variable.to_numpy() for name, variable in draws.items()}
    return {
        "values": arrays.put_all("start", values),
        "dims": {name: variable.dims for name, variable in draws.items()},
        "coords": coords,
    }


def _as_label(value: Any) -> Any:
    return value if is_label(value) or isinstance(value, Real) else str(value)


def _get_draws(dataset: xr.Dataset, entry: dict[str, Any]) -> xr.Dataset:
    values = get_all(dataset, entry["values"])
    variables = {name: (entry["dims"][name], values[name]) for name in values}
    return xr.Dataset(variables, entry["coords"])


def _put_batches(arrays: Arrays, batches: Sequence[Batch]) -> dict[str, Any]:
    """Each input and response is one column: its values in all batches, flattened, end to end."""
    names = list(batches[0].values) if batches else []
    sizes = [[batch.n_runs, [batch.values[name].shape for name in names]] for batch in batches]
    columns = {
        name: np.concatenate([batch.values[name].ravel() for batch in batches]) for name in names
    }
    return {"batches": sizes, "columns": arrays.put_all("column", columns)}


def _get_batches(dataset: xr.Dataset, header: Any) -> tuple[Batch, ...]:
    unread = get_all(dataset, header["columns"])
    batches = []
    for n_runs, shapes in header["batches"]:
        values = {}
        for name, shape in zip(unread, shapes, strict=True):
            flat, unread[name] = np.split(unread[name], [math.prod(shape)])
            values[name] = flat.reshape(shape)
        batches.append(Batch(n_runs, values))
    return tuple(batches)


def _put_particles(arrays: Arrays, particles: Particles) -> Any:
    by_key = {key: np.asarray(getattr(particles, name)) for name, key in _PARTICLE_KEYS.items()}
    return arrays.put_all("particles", by_key)


def _get_particles(dataset: xr.Dataset, entry: Any) -> Particles:
    by_key = get_all(dataset, entry)
    attributes: dict[str, Any] = {}
    for name, key in _PARTICLE_KEYS.items():
        attributes[name] = by_key[key] if by_key[key].ndim else float(by_key[key])
    return Particles(**attributes)


def write(path: str | os.PathLike[str], saved: Saved) -> None:
    """An argument that is not plain data is left out, and listed as lacking."""
    plain = dict(saved.arguments)
    start = plain.pop("posterior")
    arguments = {}
    lacking = []
    for name, value in plain.items():
        try:
            arguments[name] = _encoded(value)
        except TypeError:
            lacking.append(name)
    arrays = Arrays()
    header = {
        "arguments": arguments,
        "lacking": lacking,
        "start": None if start is None else _put_draws(arrays, start),
        **_put_batches(arrays, saved.batches),
        "particles": _put_particles(arrays, saved.particles),
        "probes": arrays.put_all("probe", saved.probes),
        "quantiles": arrays.put("quantiles", saved.quantiles),
    }
    write_file(path, "session", header, arrays.variables)


def _decode(header: Any, dataset: xr.Dataset) -> Saved:
    arguments = {name: _decoded(value) for name, value in header["arguments"].items()}
    if header["start"]:
        arguments["posterior"] = _get_draws(dataset, header["start"])
    return Saved(
        arguments=arguments,
        batches=_get_batches(dataset, header),
        particles=_get_particles(dataset, header["particles"]),
        probes=get_all(dataset, header["probes"]),
        quantiles=dataset[header["quantiles"]].to_numpy(),
        lacking=header["lacking"],
    )


def read(path: str | os.PathLike[str]) -> Saved:
    return read_file(path, "session", _decode)
