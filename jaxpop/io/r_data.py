"""The data frames in R's .RData and .rds files, with R's classes of dates and times."""

import dataclasses
import datetime
import zoneinfo
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpop.core.errors import optional
from jaxpop.io.grid import Grid, frame_grid

_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)


class _Difftime(NamedTuple):
    values: Any
    unit: str


def _floats(values: Any) -> np.ndarray:
    """Return a column as floats. rdata masks an integer NA, and leaves a real one as NaN."""
    return np.ma.filled(np.ma.asarray(np.asanyarray(values), float), np.nan)


def _written(seconds: np.ndarray, zone: datetime.tzinfo, layout: str) -> np.ndarray:
    moments = (
        (_EPOCH + datetime.timedelta(seconds=each)).astimezone(zone) if np.isfinite(each) else None
        for each in seconds
    )
    return np.array(
        [each and each.strftime(layout).replace(".000000", "") for each in moments], object
    )


def _date(days: Any, _: Mapping[str, Any]) -> np.ndarray:
    days = _floats(days)
    clock = " %H:%M:%S.%f" if (days % 1 > 0).any() else ""
    return _written(days * 86400, datetime.UTC, f"%Y-%m-%d{clock}")


def _posixct(seconds: Any, attributes: Mapping[str, Any]) -> np.ndarray:
    try:
        zone = zoneinfo.ZoneInfo(str(np.ravel(attributes.get("tzone", ""))[0]))
    except (ValueError, OSError, zoneinfo.ZoneInfoNotFoundError):
        # R means the zone of whichever computer shows it. RFC 3339 writes that as -00:00.
        return _written(_floats(seconds), datetime.UTC, "%Y-%m-%d %H:%M:%S.%f-00:00")
    return _written(_floats(seconds), zone, "%Y-%m-%d %H:%M:%S.%f%z")


def _posixlt(parts: Mapping[str, Any], _: Mapping[str, Any]) -> np.ndarray:
    names = "year", "mon", "mday", "hour", "min", "sec"
    table = np.column_stack([_floats(parts[name]) for name in names]) + [1900, 1, 0, 0, 0, 0]
    layout = "{:04.0f}-{:02.0f}-{:02.0f} {:02.0f}:{:02.0f}:{:09.6f}"
    return np.array([None if np.isnan(row).any() else layout.format(*row) for row in table], object)


def _difftime(values: Any, attributes: Mapping[str, Any]) -> _Difftime:
    unit = str(np.ravel(attributes["units"])[0])
    return _Difftime(values, {"secs": "seconds", "mins": "minutes"}.get(unit, unit))


def _integer64(values: Any, _: Mapping[str, Any]) -> Any:
    """Decode a column of 64-bit integers. bit64, which data.table uses for large counts, keeps
    integers in the bits of doubles.
    """
    whole = np.asarray(values, np.float64).view(np.int64)
    return pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)


def r_grids(raw: bytes, source: str) -> dict[str, Grid]:
    rdata = optional("rdata", "files", f"Reading {source}")
    standard = rdata.conversion.DEFAULT_CLASS_MAP

    def data_frame(columns: Any, attributes: Mapping[str, Any]) -> pd.DataFrame:
        named = columns if isinstance(columns, dict) else {}
        spans = {name: each for name, each in named.items() if isinstance(each, _Difftime)}
        plain = named | {name: each.values for name, each in spans.items()}
        frame = standard["data.frame"](plain or columns, attributes)
        frame.attrs["time_units"] = {str(name): each.unit for name, each in spans.items()}
        return frame

    classes = {
        **standard,
        "data.frame": data_frame,
        "Date": _date,
        "POSIXct": _posixct,
        "POSIXlt": _posixlt,
        "difftime": _difftime,
        "integer64": _integer64,
    }
    parsed = rdata.parser.parse_data(raw, extension=".rda" if raw.startswith(b"RD") else ".rds")
    found = rdata.conversion.convert(parsed, classes, default_encoding="utf-8")
    return {
        str(name): dataclasses.replace(
            frame_grid(frame, source), time_units=frame.attrs["time_units"]
        )
        for name, frame in (found if isinstance(found, dict) else {"data": found}).items()
        if isinstance(frame, pd.DataFrame)
    }
