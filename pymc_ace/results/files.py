"""netCDF files of arrays and a JSON header, which are written whole or not at all."""

import json
import os
import shutil
import uuid
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import xarray as xr

from pymc_ace.arrays import Array, Design
from pymc_ace.categories import as_array
from pymc_ace.results import compat, labels

FORMAT_VERSION = 2
_VERSION_ATTRIBUTE = "pymc_ace_format"
_HDF5_MAGIC = b"\x89HDF"  # the first bytes of every netCDF-4 file


class _Kind(NamedTuple):
    """What error messages say of a kind of file."""

    writer: str
    reader: str
    if_damaged: str


_KINDS = {
    "result": _Kind("Result.save", "ace.load", "Copy it again, or rerun the search."),
    "session": _Kind("Sequential.save", "ace.Sequential.load", "Copy it again."),
}

T = TypeVar("T")


def _is_numeric(array: Array) -> bool:
    return np.asarray(array).dtype.kind in "biuf"


class Arrays:
    """Collects a file's arrays, and returns what the header should hold in their place.

    Each gets a plain variable name, as users' names may hold anything.
    """

    def __init__(self) -> None:
        self.variables: dict[str, Any] = {}

    def put(self, key: str, array: Array | None) -> str | None:
        if array is None:
            return None
        # Shared dimensions: the time to write a file grows steeply with their number.
        dims = [f"axis_{axis}_of_{length}" for axis, length in enumerate(np.shape(array))]
        self.variables[key] = (dims, array)
        return key

    def put_all(self, prefix: str, arrays: Mapping[str, Array]) -> dict[str, Any]:
        """Labels go into the header as they are, since netCDF cannot hold every string."""
        entries: dict[str, Any] = {}
        for position, (name, array) in enumerate(arrays.items()):
            if _is_numeric(array):
                entries[name] = self.put(f"{prefix}_{position}", array)
            else:
                entries[name] = {"labels": array}
        return entries


def as_json(value: Any) -> str:
    return json.dumps(value, default=labels.encode)


def get_all(dataset: xr.Dataset, entries: Mapping[str, Any]) -> Design:
    """The arrays for which `Arrays.put_all` returned `entries`."""
    arrays = {}
    for name, entry in entries.items():
        if isinstance(entry, str):
            arrays[name] = dataset[entry].to_numpy()
        else:
            arrays[name] = as_array(entry["labels"])
    return arrays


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
    """Write beside the target and then rename, so that a failure leaves the old file."""
    target = check_writable(path)
    attributes = {_VERSION_ATTRIBUTE: FORMAT_VERSION, "kind": kind, "header": as_json(header)}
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
    """Return ``decode(header, arrays)``, or raise a ValueError that says what the file is."""
    dataset = _load(path, kind)
    _check_format(path, kind, compat.upgrade_attributes(dataset.attrs))
    try:
        header = json.loads(dataset.attrs["header"], object_hook=labels.decode)
        return decode(header, dataset)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise _damaged(path, kind) from error


def _load(path: str | os.PathLike[str], kind: str) -> xr.Dataset:
    source = Path(path).expanduser()
    with source.open("rb") as file:
        first_bytes = file.read(len(_HDF5_MAGIC))
    if len(first_bytes) < len(_HDF5_MAGIC):
        raise _damaged(path, kind)
    if first_bytes != _HDF5_MAGIC:
        raise _foreign(path, kind)
    try:
        return xr.load_dataset(source, engine="h5netcdf", decode_times=False, phony_dims="sort")
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise _damaged(path, kind) from error


def _check_format(path: str | os.PathLike[str], kind: str, attributes: Mapping[str, Any]) -> None:
    version = attributes.get(_VERSION_ATTRIBUTE)
    if not isinstance(version, int | np.integer):
        raise _foreign(path, kind)
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{str(path)!r} has format {version}, from a newer pymc-ace; this one reads up to "
            f"format {FORMAT_VERSION}. Upgrade pymc-ace."
        )
    held = attributes["kind"]
    if not isinstance(held, str) or held not in _KINDS:
        raise _foreign(path, kind)
    if held != kind:
        raise ValueError(
            f"{str(path)!r} holds a {held}, not a {kind}. Open it with {_KINDS[held].reader}."
        )


def _foreign(path: str | os.PathLike[str], kind: str) -> ValueError:
    return ValueError(
        f"{str(path)!r} is not a pymc-ace {kind}. Load a file written by {_KINDS[kind].writer}."
    )


def _damaged(path: str | os.PathLike[str], kind: str) -> ValueError:
    return ValueError(f"{str(path)!r} is damaged or cut short. {_KINDS[kind].if_damaged}")
