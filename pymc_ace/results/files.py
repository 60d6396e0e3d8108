"""netCDF files of arrays and a JSON header, which are written whole or not at all."""

import json
import os
import shutil
import uuid
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from pymc_ace.arrays import Array, Design
from pymc_ace.categories import as_array
from pymc_ace.results import labels

FORMAT_VERSION = 2
_MARK = "pymc_ace_format"
# For each kind of file: what writes it, and what reads it.
_KINDS = {
    "result": ("Result.save", "ace.load"),
    "session": ("Sequential.save", "ace.Sequential.load"),
}

T = TypeVar("T")


def _is_numeric(array: Array) -> bool:
    return np.asarray(array).dtype.kind in "biuf"


class Arrays:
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
            name: self.put(f"{prefix}_{k}", array) if _is_numeric(array) else {"labels": array}
            for k, (name, array) in enumerate(arrays.items())
        }


def as_json(value: Any) -> str:
    return json.dumps(value, default=labels.encode)


def get_all(dataset: xr.Dataset, keys: Mapping[str, Any]) -> Design:
    """What `Arrays.put_all` was given."""
    return {
        name: dataset[key].to_numpy() if isinstance(key, str) else as_array(key["labels"])
        for name, key in keys.items()
    }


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


def write_file(
    path: str | os.PathLike[str], kind: str, header: Any, variables: Mapping[Any, Any]
) -> None:
    target = check_writable(path)
    attributes = {_MARK: FORMAT_VERSION, "kind": kind, "header": as_json(header)}
    content = bytes(xr.Dataset(variables, attrs=attributes).to_netcdf(engine="h5netcdf"))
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


def read_file(path: str | os.PathLike[str], kind: str, decode: Callable[[Any, xr.Dataset], T]) -> T:
    """`decode` takes the header and the arrays."""
    source, name = Path(path).expanduser(), repr(str(path))
    with source.open("rb") as file:
        is_hdf5 = file.read(4) == b"\x89HDF"
    foreign = ValueError(
        f"{name} is not a pymc-ace {kind}. Load a file written by {_KINDS[kind][0]}."
    )
    cure = ", or rerun the search" * (kind == "result")
    damaged = ValueError(f"{name} is damaged or cut short. Copy it again{cure}.")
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
    if (held := dataset.attrs.get("kind", "result")) != kind:
        if not isinstance(held, str) or held not in _KINDS:
            raise foreign
        raise ValueError(f"{name} holds a {held}, not a {kind}. Open it with {_KINDS[held][1]}.")
    try:
        return decode(json.loads(dataset.attrs["header"], object_hook=labels.decode), dataset)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise damaged from error
