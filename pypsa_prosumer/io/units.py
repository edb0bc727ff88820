"""Find and convert the units in headers and cells.

A word that looks like a unit is always reported, so that one that is not understood can be refused.
"""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple


class Unit(NamedTuple):
    """A unit of the components' attribute tables, and the factor that converts to it."""

    kind: str
    factor: float = 1.0


IRRADIANCE = "W/m2"
# What an amount in each period becomes, once it is divided by the period's hours.
RATES = {"MWh": "MW", "MVarh": "MVar", "hours": "per unit"}

_NAMED = {
    **dict.fromkeys(("%", "pct", "percent"), Unit("per unit", 0.01)),
    **dict.fromkeys(("pu", "p.u.", "p.u", "perunit"), Unit("per unit")),
    **dict.fromkeys(("w/m2", "w/m^2"), Unit(IRRADIANCE)),
    **dict.fromkeys(("h", "hours"), Unit("hours")),
    "years": Unit("years"),
}
_PREFIXES = {"": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3, "t": 1e6}
_KINDS = {"w": "MW", "var": "MVar", "va": "MVA"}
_HOURS = {"h": 1, "hr": 1, "hour": 1, "halfhour": 0.5, "hh": 0.5, "d": 24, "day": 24}
_HOURS |= dict.fromkeys(("a", "y", "yr", "year"), 8760)
_EACH = ("interval", "period", "step", "home", "household", "car")

_CODES = (
    "aud|usd|nzd|cad|eur|gbp|chf|dkk|nok|sek|pln|czk|huf|ron|bgn|jpy|cny|inr|zar|brl|kr(?=/)|zł"
)
_MONEY = rf"(?:a|au|aud|us|nz|ca?)?\$(?:aud?|a)?|[€£¥]|{_CODES}|dollars?|euros?|pounds?|currency"
_CENTS = r"(?:euro?|€)?(?:cents?|cts?)|¢|pence|øre|öre|rp"
_SIGNS = {
    **{"€|euro": "EUR", "£|pound|pence": "GBP", "¥": "JPY", r"us\$": "USD", r"nz\$": "NZD"},
    **{r"ca?\$": "CAD", r"au?\$|\$a": "AUD", r"\$|dollar": "$"},
}
_SPELT = r"(?:kilo|mega|giga|tera)?[ _-]?watts?"
_POWER = re.compile(
    r"([kmgt]|kilo|mega|giga|tera|)(watts?|w|var|va)(h|hrs?|hours?|)(?:p|peak|ac|dc|el?)?"
)
# Without brackets, the shortest units are more likely part of a name, as in "Sydney W".
_SURE = (
    rf"(?:{_SPELT}|[kmg](?:w|var?))(?:h|[ _-]?(?:hours?|hrs?)|[ ·-]h)?(?:p|ac|dc|el?)?|t?wh|varh"
)
_PER = r"(?:\s*/\s*|[ _]per[ _])"
_PHRASE = re.compile(
    rf"(?<![a-z\d])(?:(?:(?:{_CENTS}|{_MONEY})(?:{_PER}|[ _]?)|[cp]{_PER}|per[ _]|/\s*)?"
    rf"(?:{_SURE})(?:{_PER}(?:\d+ ?|half[ _-])?[a-z]+\^?\d?)*"
    rf"|(?:{_CENTS}|{_MONEY}|[cp]){_PER}day"
    r"|%|pct|per[ _]?cent|(?:pu|p\.u\.|per unit)$)(?![a-z\d])",
    re.I,
)
_OF = "power|load|demand|usage|consumption|generation|output|import|export|energy|pv"
_WATTS = re.compile(
    rf"(?:^|(?:{_OF}|\bp|\bin)[ _,]+)(w)(?:[ _][ad]c)?$|^(w)_(?:{_OF})"
    r"|[(\[,] ?(w)(?=[ ,_]+[a-z]|[)\]])",
    re.I,
)
# What looks like a unit or a scale, and is not converted: as a word, and alone in brackets.
_FOREIGN = re.compile(
    r"(?<![a-z\d])(?:[kmgtp]j|joules?|(?:mm|k)?btu|therms?|kcal|hp|amps?|amperes?|volts?"
    r"|thousands?|millions?|[x×*] ?10+|'?000s?|10\^\d|1e\d|k?wh?/m\S*|milliwatts?|[μµ]wh?"
    r"|(?-i:[kM]W(?!h)[a-z]{2,4}(?<!ac)(?<!dc)(?<!el)(?<!peak)))(?![a-z\d])|°"
    r"|(?<=[(\[])(?:ka|kv|m/s|10+ ?[kmg]?wh?|(?<=current .)a|(?:(?<=price .)|(?<=tariff .))[cp])"
    r"(?=[)\]])",
    re.I,
)
_CURRENCY = re.compile(rf"(?<![a-z])(?:({_CENTS})|{_MONEY})(?![a-z])", re.I)
_BRACKETS = re.compile(r"[(\[]\s*([^()\[\]]*?)\s*[)\]]")
_GLUED = re.compile(r"(?<=[a-z]{2})(?=(?:[kKMG]Wh?|[KMG]wh?)(?![a-z]))|(?<=[kKMG]Wh)(?=[A-Z])")
_RUN_ON = re.compile(rf"({_OF}|total)([kmg]wh?)(?![a-z])", re.I)


@lru_cache(maxsize=1024)
def unit_of(text: str) -> Unit | None:
    """Return the unit that a text spells, if it is understood. Currencies are not converted.

    Examples
    --------
    >>> unit_of("kilowatt hours"), unit_of("cents/kWh")
    (Unit(kind='MWh', factor=0.001), Unit(kind='currency/MWh', factor=10.0))
    """
    text = re.sub(r"[\s_·-]+", "", unicodedata.normalize("NFKC", text).lower()).removeprefix("in")
    if text in _NAMED:
        return _NAMED[text]
    text = re.sub(rf"^({_CENTS}|{_MONEY})(?=[kmg]wh?$)", r"\1/", text)
    top, *below = re.split(r"/|per", text)
    if below and below[-1] in _EACH:
        below.pop()
    if money := re.fullmatch(rf"({_CENTS}|c|p)|{_MONEY}", top):
        if below in (["day"], ["d"]):
            return Unit("currency/day", 0.01 if money[1] else 1.0)
        per = _power(below[0]) if below else None
        if not per or below[1:] not in ([], ["month"]):
            return None
        kind = "/".join(["currency", per.kind, *below[1:]])
        return Unit(kind, _rounded((0.01 if money[1] else 1) / per.factor))
    unit = _power(top)
    if not unit or not below:
        return unit
    return _ratio(unit, below[0]) if len(below) == 1 else None


def currency_of(unit: str) -> str:
    """Return the code of the currency in a unit, "$" for any dollar, or "" if it names none.

    Examples
    --------
    >>> currency_of("€/MWh"), currency_of("A$/kWh"), currency_of("c/kWh")
    ('EUR', 'AUD', '')
    """
    text = unit.lower()
    if code := re.search(rf"(?<![a-z])(?:{_CODES})(?!r)", text):
        return code[0].upper().replace("ZŁ", "PLN")
    return next((code for sign, code in _SIGNS.items() if re.search(sign, text)), "")


def _power(text: str) -> Unit | None:
    match = _POWER.fullmatch(text)
    return match and Unit(
        _KINDS.get(match[2], "MW") + "h" * bool(match[3]), _PREFIXES[match[1][:1]]
    )


def _ratio(unit: Unit, below: str) -> Unit | None:
    if (size := _power(below)) and size.kind == "MW" and unit.kind in ("MW", "MWh"):
        return Unit("per unit" if unit.kind == "MW" else "hours", unit.factor / size.factor)
    minutes = re.fullmatch(r"([1-9]\d?)min(?:utes?|s)?", below)
    hours = int(minutes[1]) / 60 if minutes else _HOURS.get(below)
    return Unit(RATES[unit.kind], unit.factor / hours) if hours and unit.kind in RATES else None


def _rounded(factor: float) -> float:
    return float(f"{factor:.12g}")


@lru_cache(maxsize=1024)
def split_unit(header: str) -> tuple[str, str | None]:
    """Return a header's name, and whatever in it looks like a unit, understood or not.

    Examples
    --------
    >>> split_unit("kWh_import"), split_unit("load (kW AC)"), split_unit("Sydney (west)")
    (('import', 'kwh'), ('load', 'kw ac'), ('Sydney (west)', None))
    """
    if len(header) > 200:
        return header, None
    text = _RUN_ON.sub(r"\1 \2", _GLUED.sub(" ", unicodedata.normalize("NFKC", header)))
    text = text.replace("GBp", "pence")
    found = [m[1] for m in _BRACKETS.finditer(text) if unit_of(m[1])]
    text = _BRACKETS.sub(lambda m: " " if unit_of(m[1]) else m[0], text).strip()
    strange = [match[0] for match in _FOREIGN.finditer(text)]
    for match in reversed(list(_PHRASE.finditer(text))):
        before, after = text[: match.start()], text[match.end() :]
        if re.search(r"(?<!\w)[\d.]+ $", before) and (after or found):
            continue  # a size, as in "5 kW system"
        if match[0].lower() != "pu" or not found:  # as in "pv_p_max_pu (%)"
            found.append(match[0])
            text = re.sub(r"\bin\s+$", "", before, flags=re.I) + after
    if not found and (watts := _WATTS.search(text)):
        found.append("w")
        at = watts.start(watts.lastindex or 0)
        text = re.sub(r"\bin\s+$", "", text[:at], flags=re.I) + text[at + 1 :]

    units = {unit_of(spelling) for spelling in found}
    priced = any(unit and unit.kind.startswith("currency") for unit in units)
    strange += [m[0] for m in _CURRENCY.finditer(text) if m[1] or not priced]
    if not found and not strange:
        return header, None
    name = re.sub(r"[(\[]\W*[)\]]", "", text).strip(" _,-")
    return name, (", ".join(strange + found) if strange or len(units) > 1 else found[0]).lower()
