"""Labels as JSON, which has no dates, durations or intervals. docs/saving.md lists the forms."""

import datetime
import re
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from pymc_ace.categories import as_cells

_MARK = "pymc_ace_label"


def _zone_name(zone: datetime.tzinfo | None) -> str | None:
    """None for a zone that pandas could not find again by its name."""
    if zone is None:
        return None
    name = re.sub(r"^tzfile\('.*zoneinfo/(.+)'\)$", r"dateutil/\1", str(zone))
    try:
        pd.Timestamp(0, tz=name)
    except (KeyError, ValueError):
        return None
    return name


def _timestamp(text: str, zone: str | None, unit: Any) -> pd.Timestamp:
    time = pd.Timestamp(text).as_unit(unit)
    return time.tz_convert(zone) if zone else time


def encode(value: Any) -> Any:
    """What `json` should write for a value that it does not know. Raises TypeError."""
    if isinstance(value, np.ndarray | np.generic):
        return as_cells(value).tolist()
    if value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, datetime.datetime):
        time = pd.Timestamp(value)
        return {_MARK: ["timestamp", time.isoformat(), _zone_name(time.tzinfo), time.unit]}
    if isinstance(value, datetime.date):
        return {_MARK: ["date", value.isoformat()]}
    if isinstance(value, datetime.time):
        return {_MARK: ["time", value.isoformat()]}
    if isinstance(value, datetime.timedelta):
        duration = pd.Timedelta(value)
        return {_MARK: ["duration", str(duration), duration.unit]}
    if isinstance(value, pd.Period):
        return {_MARK: ["period", value.ordinal, value.freqstr]}
    if isinstance(value, pd.Interval):
        return {_MARK: ["interval", value.left, value.right, value.closed]}
    if isinstance(value, Decimal):
        return {_MARK: ["decimal", str(value)]}
    raise TypeError(f"{value!r} cannot be saved. Make it text or a number.")


# Nothing else is ever built from a file.
_BUILDERS: dict[str, Any] = {
    "timestamp": _timestamp,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "duration": lambda text, unit: pd.Timedelta(text).as_unit(unit),
    "period": lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    "interval": pd.Interval,
    "decimal": Decimal,
}


def decode(fields: dict[str, Any]) -> Any:
    """The label that a JSON object stands for, or else the object."""
    if list(fields) != [_MARK]:
        return fields
    kind, *parts = fields[_MARK]
    return _BUILDERS[kind](*parts)


def encode_index(index: pd.Index) -> dict[str, Any]:
    """A table's row labels. Dates keep their time zone, their unit and their step."""
    if not isinstance(index, pd.DatetimeIndex):
        return {"name": index.name, "labels": index.tolist(), "dates": False}
    return {
        "name": index.name,
        "labels": index.astype(str).tolist(),
        "dates": True,
        "zone": _zone_name(index.tz),
        "unit": index.unit,
        "step": index.freqstr,
    }


def decode_index(saved: dict[str, Any]) -> pd.Index:
    if not saved["dates"]:
        return pd.Index(saved["labels"], name=saved["name"])
    times = [pd.Timestamp(text) for text in saved["labels"]]
    # Offsets differ across a clock change. Without the zone's name, only UTC can hold them all.
    zone = saved["zone"]
    offsets_differ = len({time.utcoffset() for time in times}) > 1
    index = pd.to_datetime(times, utc=bool(zone) or offsets_differ).rename(saved["name"])
    if zone:
        index = index.tz_convert(zone)
    index = index.as_unit(saved["unit"])
    with suppress(ValueError):  # a calendar of holidays is not saved
        index.freq = saved["step"]
    return index
