"""The local clock of a column of dates, which its daily and weekly cycles follow."""

import datetime
from zoneinfo import ZoneInfo

import numpy as np

AS_WRITTEN = "as written"  # The zone has no name, so each cell's own offset from UTC counts.
_DAY, _QUARTER_HOUR = 86_400, 900
_EARLIEST, _LATEST = -6e10, 2.5e11  # Python's dates end just beyond these seconds.


def zone_name(zone: object) -> str:
    """Return the IANA name of a time zone if it has one, and "" for no zone or for UTC."""
    name = str(zone or "")
    if name in ("", "UTC"):
        return ""
    try:
        return ZoneInfo(name).key
    except (KeyError, ValueError, OSError):
        return AS_WRITTEN


def own_offset(moment: object) -> float:
    """Return the seconds by which a cell's own clock is ahead of UTC."""
    offset = moment.utcoffset() if isinstance(moment, datetime.datetime) else None
    return offset.total_seconds() if offset else 0.0


def _looked_up(seconds: np.ndarray, zone: ZoneInfo, step: int) -> np.ndarray:
    """Return the offset at the start of each moment's ``step``, with one look-up for each."""
    starts, which = np.unique(seconds // step * step, return_inverse=True)
    found = [own_offset(datetime.datetime.fromtimestamp(each, zone)) for each in starts]
    return np.array(found)[which]


def offsets_in(name: str, seconds: np.ndarray) -> np.ndarray:
    """Return the seconds by which this zone's clock is ahead of UTC at each moment."""
    zone, seconds = ZoneInfo(name), np.nan_to_num(seconds).clip(_EARLIEST, _LATEST)
    offsets = _looked_up(seconds, zone, _DAY)
    is_changing = offsets != _looked_up(seconds + _DAY, zone, _DAY)
    offsets[is_changing] = _looked_up(seconds[is_changing], zone, _QUARTER_HOUR)
    return offsets
