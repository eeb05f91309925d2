"""Time zones, by the names that operators and users give them."""

import re
from contextlib import suppress
from datetime import timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import pandas as pd

from generators.instance import InputError

# Hours ahead of UTC. Where a name has several meanings, the North American or European one holds.
_HOURS = {
    **{"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1},
    **{"cet": 1, "cest": 2, "mez": 1, "mesz": 2, "eet": 2, "eest": 3},
    **{"ast": -4, "adt": -3, "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6},
    **{"pst": -8, "pdt": -7, "akst": -9, "akdt": -8, "hst": -10},
    **{"awst": 8, "jst": 9, "acst": 9.5, "acdt": 10.5, "aest": 10, "aedt": 11},
    **{"nzst": 12, "nzdt": 13},
}
# In a header, these stand for a clock that changes in summer. EPT is Eastern Prevailing Time.
_PREVAILING = {
    **{"wet": "Europe/Lisbon", "cet": "Europe/Brussels", "eet": "Europe/Helsinki"},
    **{"ept": "America/New_York", "cpt": "America/Chicago"},
    **{"mpt": "America/Denver", "ppt": "America/Los_Angeles"},
}
_OFFSET = re.compile(r"(?:z|utc|gmt)? ?([-+])(\d\d?):?([0-5]\d)?")


def offset_of(name: str) -> timedelta | None:
    """How far ahead of UTC a name such as EST or +01:00 is, if it is one."""
    name = name.casefold()
    if (match := _OFFSET.fullmatch(name)) and int(match[2]) < 24:
        return int(f"{match[1]}1") * timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
    return timedelta(hours=_HOURS[name]) if name in _HOURS else None


def named_zone(name: str) -> tzinfo:
    """The zone that a user means by Europe/Berlin, CET, EST or UTC+10."""
    if name.casefold() not in _PREVAILING and (offset := offset_of(name)) is not None:
        return timezone(offset)
    try:
        return ZoneInfo(_PREVAILING.get(name.casefold(), name))
    except (KeyError, ValueError, OSError):
        raise InputError(
            f"--time-zone {name!r} is unknown: give a name such as Europe/Berlin or "
            "America/Chicago, or an offset such as UTC or UTC+10"
        ) from None


def header_zone(heading: str) -> tzinfo | None:
    """The zone that a time column's name or caption mentions."""
    words = r"[A-Z][a-z]+/[A-Z][\w/]+|(?i:utc|gmt) ?[-+][\d:]+|[A-Za-z]{3,}"
    for word in re.findall(words, re.sub(r"(UTC|GMT)(?=[A-Z])|(?=UTC|GMT)", r"\1 ", heading[:200])):
        if word.casefold() in _PREVAILING or "/" in word or offset_of(word) is not None:
            with suppress(InputError):
                return named_zone(word)
    return None


def offsets_at(utc: pd.Series, zone: tzinfo) -> pd.Series:
    """How far the zone's clocks are ahead of UTC at these instants."""
    return utc.dt.tz_localize("UTC").dt.tz_convert(zone).dt.tz_localize(None) - utc


def local_offsets(times: pd.Series, zone: tzinfo) -> pd.Series:
    """The same for local times in the order of a file, and NaT for those that the clocks skip."""
    # Of an hour that comes twice, the earlier is in summer time.
    summer = ~times.duplicated("first" if times.iloc[0] <= times.iloc[-1] else "last")
    local = times.dt.tz_localize(zone, ambiguous=summer.to_numpy(), nonexistent="NaT")
    return times - local.dt.tz_convert("UTC").dt.tz_localize(None)
