"""When a rate applies: the days of the year, and the times of the week."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pypsa_prosumer.component.arrays import Array
from pypsa_prosumer.households.clock import SAMPLES_AN_HOUR
from pypsa_prosumer.io.plans.document import Field

SLOTS = 24 * SAMPLES_AN_HOUR
CALENDAR = pd.date_range("2000-01-01", "2000-12-31")  # a leap year, so that it has every day
DAYS = ("MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN", "PUBLIC_HOLIDAYS")
SUNDAY, HOLIDAY = 6, 7
_LONG_NAMES = ("MONDAY", "TUESDAY", "WEDNESDAY", "THURSDAY", "FRIDAY", "SATURDAY", "SUNDAY")
_DAY_NUMBERS = {name: [k] for names in (DAYS, _LONG_NAMES) for k, name in enumerate(names)}
_DAY_NUMBERS["BUSINESS_DAYS"] = [0, 1, 2, 3, 4]
_TIME = re.compile(r"T?(\d\d?):?([0-5]\d)(?::?([0-5]\d)(?:\.\d+)?)?")


@dataclass(frozen=True, eq=False)
class RateWindow:
    """The times at which a rate or a charge applies.

    Attributes
    ----------
    season : numpy.ndarray
        Whether it applies on each day of `CALENDAR`.
    week : numpy.ndarray
        Whether it applies in each five minutes of each of `DAYS`. There is a row for public
        holidays only if they differ from other days.
    aest : bool
        Whether those times are in Australian Eastern Standard Time, and not local time.
    """

    season: Array
    week: Array
    aest: bool

    def __str__(self) -> str:
        parts = []
        by_hours: dict[str, list[str]] = {}
        for name, row in zip(DAYS, self.week, strict=False):
            if row.any():
                spans = [f"{clock_time(a)}-{clock_time(b)}" for a, b in _runs(row)]
                by_hours.setdefault(" and ".join(spans), []).append(name)
        for hours, days in by_hours.items():
            named = ", ".join(days).replace(", ".join(DAYS[:5]), "MON-FRI")
            parts.append(f"{hours} {'every day' if len(days) == len(self.week) else named}")
        when = "at all times" if self.week.all() else "; ".join(parts)
        when += " (AEST)" * (self.aest and not self.week.all())
        if self.season.all():
            return when
        seasons = [f"{CALENDAR[a]:%d %b} to {CALENDAR[b - 1]:%d %b}" for a, b in _runs(self.season)]
        return f"{when}, {' and '.join(seasons)}"


def all_year() -> Array:
    """Return a season that holds every day."""
    return np.ones(len(CALENDAR), bool)


def all_week() -> Array:
    """Return a week that holds every time."""
    return np.ones((7, SLOTS), bool)


def clock_time(slot: int) -> str:
    """Return a number of five minutes after midnight as a time such as 17:30."""
    return f"{slot // SAMPLES_AN_HOUR:02}:{slot % SAMPLES_AN_HOUR * 5:02}"


def first_time(week: Array) -> str:
    """Return the first day and time that a week holds."""
    day, slot = np.argwhere(week)[0]
    return f"{DAYS[day]} {clock_time(slot)}"


def read_season(period: Field) -> Array:
    """Return the days of a tariff period, which includes its last and may pass the new year."""
    first, last = (_day_of_year(period[key]) for key in ("startDate", "endDate"))
    if f"{CALENDAR[last]:%m-%d}" == "02-28" and first != last + 1:
        last += 1  # the end of February, in a leap year too
    return (np.arange(len(CALENDAR)) - first) % len(CALENDAR) <= (last - first) % len(CALENDAR)


def read_week(spans: list[Field], *, into_next_day: bool = False) -> Array:
    """Return the times of the week that spans with `days`, `startTime` and `endTime` hold.

    The early hours of a span that passes midnight belong to its own days, unless `into_next_day`.
    The result has a row for public holidays, which is empty unless a span names them.
    """
    week = np.zeros((len(DAYS), SLOTS), bool)
    for span in spans:
        start, end = read_time(span["startTime"]), read_time(span["endTime"])
        slots = start + np.arange((end - start) % SLOTS or SLOTS)
        for day in _read_days(span["days"]):
            following = (day + 1) % 7 if into_next_day and day != HOLIDAY else day
            week[np.where(slots < SLOTS, day, following), slots % SLOTS] = True
    return week


def with_holidays(weeks: list[Array], days_off: bool) -> list[Array]:
    """Return the weeks of one tariff, with a row for public holidays only if they differ."""
    if any(week[HOLIDAY].any() for week in weeks):
        # Hours for which no rate names holidays, such as every night, are like a Sunday's.
        unnamed = ~np.any([week[HOLIDAY] for week in weeks], axis=0)
        return [np.vstack([w[:HOLIDAY], w[HOLIDAY] | (unnamed & w[SUNDAY])]) for w in weeks]
    differ = days_off and any((week[:SUNDAY] != week[SUNDAY]).any() for week in weeks)
    return [week[[*range(7), SUNDAY]] if differ else week[:HOLIDAY] for week in weeks]


def read_time(field: Field) -> int:
    """Return a time as a number of five minutes after midnight. An end at 20:59 is 21:00."""
    if not field:
        return 0
    if match := _TIME.fullmatch(field.text()):
        minutes = 60 * int(match[1]) + int(match[2]) + int(match[3] or 0) / 60
        slot = round(minutes / 5)
        if abs(minutes - 5 * slot) <= 1 and slot <= SLOTS:
            return slot % SLOTS
    raise field.must_be("a time such as '17:30', at a multiple of five minutes and with no offset")


def _read_days(field: Field) -> list[int]:
    if not field:
        return list(range(7))
    return [day for name in field.items() for day in _DAY_NUMBERS[name.word(_DAY_NUMBERS)]]


def _day_of_year(field: Field) -> int:
    if match := re.fullmatch(r"(?:\d{4}-)?(\d\d?)-(\d\d?)", field.text()):
        found = (CALENDAR.month == int(match[1])) & (CALENDAR.day == int(match[2]))
        if found.any():
            return int(found.argmax())
    raise field.must_be("a month and a day, such as '12-31'")


def _runs(holds: Array) -> list[tuple[int, int]]:
    """Return where each run of True starts and stops, joining the last to the first."""
    if holds.all():
        return [(0, len(holds))]
    starts = np.flatnonzero(holds & ~np.roll(holds, 1))
    stops = np.flatnonzero(holds & ~np.roll(holds, -1)) + 1
    return list(zip(starts, np.roll(stops, -1) if stops[0] <= starts[0] else stops, strict=True))
