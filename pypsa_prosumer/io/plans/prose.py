"""What a plan's descriptions mention, so that its fields can be checked against them."""

import re

from pypsa_prosumer.households.clock import SAMPLES_AN_HOUR

_MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_TIME = re.compile(
    r"(?<![\d.$:])(\d\d?)(?:[:.]([0-5]\d))? ?([ap])\.?m\b|(?<![\d.:+])(\d\d?):([0-5]\d)\b"
    r"|\b(midnight|midday|noon)\b",
    re.I,
)
_TO = r"(?:day)? ?(?:-|\u2013|to|through) ?"
_AMOUNT = r"(\d[\d,]*(?:\.\d+)?) ?kwh"
_PERIOD_WORDS = {
    "day": "day|daily",
    "month": "month|mth",
    "quarter": "quarter|qtr",
    "year": "year|annum|annual",
}

DAILY = re.compile(r"per day|/ ?day|\bdaily\b|\b(?:a|each) day", re.I)
MONTHLY = re.compile(r"per month|/ ?month|/ ?mth", re.I)
WEEKDAYS = re.compile(rf"week ?day|business day|work(?:ing)? ?day|\bmon{_TO}fri", re.I)
EVERY_DAY = re.compile(rf"every ?day|all ?days|(?:7|seven) days|\bmon{_TO}sun", re.I)
SEASON = re.compile(r"summer|winter|autumn|spring|season|temperate", re.I)
_WORKING_DAYS = re.compile(r"business day|work(?:ing)? ?(?:week ?)?day|holiday", re.I)
_WITH_HOLIDAYS = re.compile(r"(?:fri(?:day)?|sun(?:day)?|weekdays)\W+inc\w*\W+public hol", re.I)


def months(text: str) -> list[int]:
    """Return the months that a text names, in order and each once, unless it gives a year too."""
    words = re.findall(r"\b[A-Za-z]{3,9}\b(?!,? ?(?:\d\d?,? )?\d{4})", text)
    found = [
        number
        for word in words
        for number, name in enumerate(_MONTH_NAMES, 1)
        if word != "may" and word.lower() in (name, name[:3], name[:4])
    ]
    return list(dict.fromkeys(found))


def is_whole_year(named: list[int]) -> bool:
    """Return whether two months are the first and last of a year, such as July and June."""
    return len(named) == 2 and named[0] == named[1] % 12 + 1


def times(text: str) -> set[int]:
    """Return the times of day that a text names, as numbers of five minutes after midnight."""
    found = set()
    for hour, minute, half, hour_24, minute_24, word in _TIME.findall(text):
        if word:
            hours = 0.0 if word.lower() == "midnight" else 12.0
        elif half:
            hours = int(hour) % 12 + 12 * (half.lower() == "p") + int(minute or 0) / 60
        else:
            hours = int(hour_24) + int(minute_24) / 60
        found.add(round(hours * SAMPLES_AN_HOUR) % (24 * SAMPLES_AN_HOUR))
    return found


def block_period(text: str, kwh: float) -> str | None:
    """Return the period that a text gives for a block of `kwh`, if it gives exactly one."""
    found = set()
    for match in re.finditer(_AMOUNT, text, re.I):
        if abs(float(match[1].replace(",", "")) - kwh) < 0.01:
            before = re.search(r"(?:\w+ ){0,4}$", text[: match.start()])
            after = re.match(r"(?:'?s)?(?:[ /]+[a-z]+){0,4}", text[match.end() :], re.I)
            # In "8 kWh a day, averaged over a month", the first word for a period counts.
            for words in filter(None, (after, before)):
                named = [
                    (word.start(), period)
                    for period, pattern in _PERIOD_WORDS.items()
                    if (word := re.search(rf"\b(?:{pattern})", words[0], re.I))
                ]
                if named:
                    found.add(min(named)[1])
                    break
    return found.pop() if len(found) == 1 else None


def has_block(text: str) -> bool:
    """Return whether a text limits a rate to an amount of energy."""
    if re.search(rf"first {_AMOUNT}", text, re.I):
        return True
    limits = re.findall(rf"(?:up to|limit of|cap of|capped at) {_AMOUNT}", text, re.I)
    # Without a period, such an amount is more often the size of a battery.
    return any(block_period(text, float(kwh.replace(",", ""))) for kwh in limits)


def holidays_are_days_off(text: str) -> bool:
    """Return whether a text says that public holidays do not count as weekdays."""
    return bool(_WORKING_DAYS.search(text)) and not _WITH_HOLIDAYS.search(text)
