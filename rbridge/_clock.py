"""Time zones. R's instants arrive in UTC, and the zone in which R shows the data's arrives apart.

With that zone on the time axis, text and dates are read in it, and messages quote times in it.
"""

from dataclasses import replace
from typing import Any

import pandas as pd

from qlpspline.api.extension import Fit, Table


def zone_name(zone: dict[str, Any]) -> str:
    """R also takes zones that have no name in the tz database, such as "EST5"."""
    try:
        return str(pd.Timestamp(0, tz="UTC").tz_convert(zone["name"] or zone["offset"]).tz)
    except (KeyError, ValueError, OSError):
        return str(pd.Timestamp(0, tz=zone["offset"]).tz)


def naive(value: Any) -> Any:
    """Instants by the clock of UTC, as R sets them against a `Date`; also within a list or a frame."""
    if isinstance(value, pd.DatetimeIndex):
        return value.tz_convert(None).to_numpy()
    if isinstance(value, list):
        return list(map(naive, value))
    if isinstance(value, pd.DataFrame):
        value = value.copy()
        for position, dtype in enumerate(value.dtypes):
            if isinstance(dtype, pd.DatetimeTZDtype):
                value.isetitem(position, value.iloc[:, position].dt.tz_convert(None))
    return value


def for_axis(times: Any, table: Table) -> Any:
    return naive(times) if table.axis.zone is None else times


def in_zone(data: pd.DataFrame, clock: dict[str, Any] | None) -> pd.DataFrame:
    """Only the time column has a zone, so that groups by instant are labelled alike everywhere."""
    frame = naive(data)
    if clock is not None:
        position = clock["column"] - 1
        frame.isetitem(position, data.iloc[:, position].dt.tz_convert(zone_name(clock["zone"])))
    return frame


def with_zone(fit: Fit, zone: dict[str, Any]) -> Fit:
    """An older fit holds R's instants in UTC, and does not say so."""
    table = fit.design.table
    if table.axis.zone is not None:
        return fit
    table = replace(table, axis=replace(table.axis, zone=zone_name(zone)))
    return replace(fit, design=replace(fit.design, table=table))
