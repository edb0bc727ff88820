"""Find the time zone in a header, and convert between clocks.

A zone is a name that pandas takes: one of the tz database, or a fixed offset such as UTC+10:00.
"""

import re
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from unicodedata import normalize
from zoneinfo import TZPATH, available_timezones

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pypsa_prosumer.dates import parse_timezone
from pypsa_prosumer.errors import InputError

Seconds = NDArray[np.int64]  # since 1970, on some clock

NEM_TIME = "UTC+10:00"
# Hours from UTC. Those that the world uses for several zones, such as CST and IST, are left out.
HOURS = {
    **{"z": 0, "utc": 0, "gmt": 0, "aest": 10, "aedt": 11, "acst": 9.5, "acdt": 10.5, "awst": 8},
    **{"nzst": 12, "nzdt": 13, "jst": 9, "kst": 9, "sgt": 8, "hkt": 8, "sast": 2},
}
# Beside a time these tell summer from winter. In a header, CET alone often stands for both.
SEASONAL_HOURS = {"wet": 0, "west": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3}
_WITH_SUMMER_TIME = {
    "cet cest": "Europe/Brussels",
    "mez mesz": "Europe/Brussels",
    "eet eest": "Europe/Athens",
    "wet west": "Europe/Lisbon",
    "gmt bst": "Europe/London",
    "aest aedt": "Australia/Sydney",
    "acst acdt": "Australia/Adelaide",
    "nzst nzdt": "Pacific/Auckland",
    "est edt": "America/New_York",
    "cst cdt": "America/Chicago",
    "mst mdt": "America/Denver",
    "pst pdt": "America/Los_Angeles",
}
_AREA = re.compile(
    r"(?:africa|america|antarctica|asia|atlantic|australia|etc|europe|indian|pacific|us|canada)"
    r"(?:/[\w+-]+)+"
)
_SHIFTED = re.compile(
    r"(?:(?<![a-z])(?:utc|gmt)|[(\[])\s*([+-])\s*(\d\d?)(?::?(\d\d)|[.,](\d\d?))?(?![\d.:])"
)
_UNCLEAR = re.compile(
    r"[ecmpabih][sd]t|[ecmp]pt|[ecmp]t|[wce]es?t|mes?z|a[ecw]t|nzt|msk|brt|wat|eat|cat|lst|dst"
    r"|eastern|central|mountain|pacific|western|standard|daylight|summer|solar|market"
)


def fixed(seconds: float) -> str:
    """Return the name of the zone that has this fixed offset from UTC."""
    hours, minutes = divmod(round(abs(seconds) / 60), 60)
    return f"UTC{'-' if seconds < 0 else '+'}{hours:02}:{minutes:02}" if seconds else "UTC"


@cache
def _cities() -> set[str]:
    names = (name.lower() for name in available_timezones())
    return {name.rpartition("/")[2] for name in names if _AREA.fullmatch(name)}


def zone_in(header: str) -> str | None:
    """Return the zone that a header of times states. A ValueError holds an unclear word.

    Examples
    --------
    >>> zone_in("time (UTC + 10)"), zone_in("MTU (CET/CEST)"), zone_in("start")
    ('UTC+10:00', 'Europe/Brussels', None)
    """
    text = (
        re.sub(r"(?<=[a-z])(?=[A-Z]{3})", " ", normalize("NFKC", header)).lower().replace("−", "-")
    )
    if area := _AREA.search(text):
        try:
            return parse_timezone(area[0])
        except InputError:
            raise ValueError(area[0]) from None
    if shifted := _SHIFTED.search(text):
        sign, hours, minutes, fraction = shifted.groups("0")
        seconds = 3600 * float(f"{hours}.{fraction}") + 60 * int(minutes)
        if seconds > 14 * 3600:
            raise ValueError(shifted[0])
        return fixed(-seconds if sign == "-" else seconds)
    words = re.findall(r"[a-z]+", text.replace("(z)", "(utc)"))
    for pair, zone in _WITH_SUMMER_TIME.items():
        if set(pair.split()) <= set(words):
            return zone
    known = {HOURS[word] for word in words if word in HOURS and word != "z"}
    known |= {10} if "nem" in words else set()
    if len(known) == 1 and not re.search(r"(?:utc|gmt)[\s_]*(?:\+|plus|minus|\d)", text):
        return fixed(3600 * known.pop())
    unclear = [word for word in words if _UNCLEAR.fullmatch(word) or (known and word in HOURS)]
    unclear += re.findall(r"[(\[](?!start|last|first|unit)([a-z]{2,4}t)[)\]]", text)
    unclear += re.findall(r"[(\[](?!END|DATE|TIME|HOUR|ISO|FROM|HH|MIN)([A-Z]{3,4})[)\]]", header)
    unclear += [word for word in words if word in _cities()]
    if unclear:
        raise ValueError(unclear[0])
    return None


def offset_of(zone: str) -> float:
    """Return the seconds from UTC of what follows a time, or NaN if that is no fixed offset."""
    if match := re.fullmatch(r"(?:utc|gmt)? ?([+-])(\d\d?)(?::?(\d\d))?", zone):
        seconds = 3600 * int(match[2]) + 60 * int(match[3] or 0)
        return int(match[1] + "1") * seconds if seconds <= 14 * 3600 else np.nan
    return 3600 * (HOURS | SEASONAL_HOURS).get(zone, np.nan)


def seasonal_offsets(zone: object) -> list[int]:
    """Return a zone's seconds from UTC in January and in July."""
    days = (pd.Timestamp(day, tz=zone) for day in ("2024-01-15", "2024-07-15"))
    return [round(day.utcoffset().total_seconds()) for day in days]


def standard_offset(zone: object) -> int:
    """Return a zone's seconds from UTC when there is no daylight saving."""
    return min(seasonal_offsets(zone))


def nearest_zone(latitude: float, longitude: float) -> str | None:
    """Return the zone of the nearest city in the tz database, or None if its list is missing."""
    package = find_spec("tzdata")
    folders = [Path(folder) for folder in TZPATH]
    if package and package.origin:
        folders.append(Path(package.origin).parent / "zoneinfo")
    tables = [path for folder in folders if (path := folder / "zone.tab").is_file()]
    if not tables:
        return None
    # Coordinates are written as -3157+11551, in degrees, minutes and perhaps seconds.
    pattern = r"\t([+-]\d\d)(\d\d)\d*([+-]\d{3})(\d\d)\d*\t(\S+)"
    cities = np.array(re.findall(pattern, tables[0].read_text("utf-8")))
    degrees, minutes = cities[:, [0, 2]].astype(float), cities[:, [1, 3]].astype(float)
    north, east = (degrees + np.copysign(minutes / 60, degrees) - (latitude, longitude)).T
    distances = np.hypot(north, ((east + 180) % 360 - 180) * np.cos(np.radians(latitude)))
    return str(cities[distances.argmin(), 4])


def as_seconds(times: pd.DatetimeIndex) -> Seconds:
    """Return the seconds since 1970: on the times' own clock, or in UTC if they have a zone."""
    return times.as_unit("s").asi8


def as_time(seconds: float) -> str:
    """Return seconds since 1970 as a time, for a message."""
    return str(np.datetime64(int(seconds), "s")).replace("T", " ")


def to_utc(clock: Seconds, zone: str) -> tuple[Seconds, NDArray[np.bool_]]:
    """Return the times of a zone in UTC, and which of them a change of the clocks leaves unclear.

    When the clocks go back, the first of two equal times is summer time.
    """
    if zone.startswith("UTC"):
        return clock - standard_offset(zone), np.zeros(len(clock), bool)
    times = pd.DatetimeIndex(clock.astype("datetime64[s]"))
    found = times.tz_localize(zone, ambiguous=~times.duplicated(), nonexistent="shift_forward")
    unclear = times.tz_localize(zone, ambiguous="NaT", nonexistent="NaT").isna()
    skipped = as_seconds(found.tz_localize(None)) != clock
    return as_seconds(found), unclear & (skipped | ~times.duplicated(keep=False))
