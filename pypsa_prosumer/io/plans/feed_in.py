"""Feed-in tariffs, whose list mixes blocks, parts of a day, alternatives and closed schemes."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from pypsa_prosumer.component.arrays import Array
from pypsa_prosumer.errors import InputError
from pypsa_prosumer.io.plans import prose, windows
from pypsa_prosumer.io.plans.document import Field
from pypsa_prosumer.io.plans.plan import PlanSummary, Rate
from pypsa_prosumer.io.plans.rates import note_other_times, read_rate, require_no_clash, volume
from pypsa_prosumer.io.plans.windows import RateWindow
from pypsa_prosumer.validators import is_number

_LEAST_PREMIUM = 0.3  # dollars a kWh at all hours, which beside a lower rate is a closed scheme
_BALANCE = re.compile(
    r"thereafter|balance|remain|\bover\b|above|beyond|after|additional|excess|kwh ?\+|>", re.I
)
_CLOSED = re.compile(r"premium|bonus scheme|legacy|closed|existing|grandfather|\b[PT]FiT\b", re.I)
_OTHER_TIMES = re.compile(r"other times?\b|remaining (?:hours|times)", re.I)


@dataclass(eq=False)
class _Piece:
    """One rate of a feed-in tariff, whose blocks may come from several entries of the list."""

    position: int
    entry: Field
    parts: list[Field]
    week: Array
    text: str
    closed: bool

    @property
    def is_flat(self) -> bool:
        return bool(self.week[:7].all())

    @property
    def has_end(self) -> bool:
        return bool(volume(self.parts[-1]["rates"].items(required=True)[-1]))

    @property
    def first_price(self) -> float:
        return self.parts[0]["rates"].items(required=True)[0]["unitPrice"].number()


def read_feed_in(
    field: Field, choice: Any, aest: bool, start: str, summary: PlanSummary
) -> list[Rate]:
    """Return the rates of the feed-in tariff that `choice` selects, and note the others.

    `start` is the date from which the plan is offered.
    """
    if choice is False:
        summary.left_out += [f"{field.path}: all feed-in tariffs."] * bool(field)
        return []
    options = _alternatives(_join_blocks(_pieces(field)))
    if choice is None or choice is True:
        chosen = _usual(field, options, start, summary)
    else:
        chosen = _selected(options, choice)
    for option in options:
        if option is not chosen:
            kind = "a premium or government scheme" if option[0].closed else "an alternative"
            summary.left_out.append(
                f"Feed-in tariff {_describe(option)}, {kind}. Pass feed_in={option[0].position} "
                "to use it instead."
            )
    if not chosen:
        summary.assumed.append("Export earns nothing, as the plan has no open feed-in tariff.")
        return []
    return _rates(field, chosen, aest, start, summary)


def _pieces(field: Field) -> list[_Piece]:
    pieces = []
    for position, entry in enumerate(field.items()):
        kind = entry["tariffUType"].word(["singleTariff", "timeVaryingTariffs"])
        closed = entry["payerType"].word(["RETAILER", "GOVERNMENT"], "RETAILER") == "GOVERNMENT"
        closed |= entry["scheme"].text().upper() == "PREMIUM"
        for part in entry[kind].items(required=True):
            spans = (
                [part] if kind == "singleTariff" else part["timeVariations"].items(required=True)
            )
            text = "; ".join(dict.fromkeys(filter(None, (entry.prose(), part.prose()))))
            pieces.append(_Piece(position, entry, [part], windows.read_week(spans), text, closed))
    return pieces


def _join_blocks(pieces: list[_Piece]) -> list[_Piece]:
    """Append to each rate that ends at a volume the entry that holds the rate beyond it."""
    joined = list(pieces)
    for piece in pieces:
        while piece in joined and piece.has_end:
            k = joined.index(piece)
            following = [
                other
                for other in (*joined[k + 1 :], *joined[:k][::-1])
                if other.closed == piece.closed and np.array_equal(other.week, piece.week)
                if _BALANCE.search(other.text) or _name(other) == _name(piece)
            ]
            # Failing any such sign, the rate that is listed next is the only one that it can be.
            following = following or [
                other
                for other in joined[k + 1 : k + 2]
                if other.closed == piece.closed and np.array_equal(other.week, piece.week)
            ]
            if not following:
                break
            joined.remove(following[0])
            piece.parts += following[0].parts
            piece.text += f"; {following[0].text}"
    return joined


def _alternatives(pieces: list[_Piece]) -> list[list[_Piece]]:
    """Group the rates into whole tariffs. Those for parts of the day belong together."""
    options: list[list[_Piece]] = []
    for piece in pieces:
        for option in options[::-1]:
            partial = not (piece.is_flat or option[0].is_flat) and option[0].closed == piece.closed
            apart = not any((piece.week & other.week).any() for other in option)
            alike = _name(piece) == _name(option[0]) and _dates(piece) == _dates(option[0])
            if piece.position == option[-1].position or (partial and (apart or alike)):
                option.append(piece)
                break
        else:
            options.append([piece])
    return options


def _usual(
    field: Field, options: list[list[_Piece]], start: str, summary: PlanSummary
) -> list[_Piece]:
    """Return the tariff that a new customer gets: the retailer's, current, and flat if any is."""
    offered = [option for option in options if not option[0].closed]
    offered = [o for o in offered if not _is_premium(o[0])] or offered
    if not offered:
        return []
    current = [o for o in offered if _dates(o[0])[0] <= start <= _dates(o[0])[1]]
    if not current:
        last = max(_dates(o[0])[1] for o in offered)
        current = [o for o in offered if _dates(o[0])[1] == last]
    summary.assumed += [
        f"{o[0].entry.path} is not applied, although it starts on {_dates(o[0])[0]}."
        for o in offered
        if o not in current and _dates(o[0])[0] > start
    ]
    if len(current) == 1:
        if _is_premium(current[0][0]):
            summary.assumed.append(
                f"The homes have {_describe(current[0])}, which may be closed to new customers. "
                "If so, pass feed_in=False."
            )
        return current[0]
    if not all(np.any([piece.week[:7] for piece in o], axis=0).all() for o in current):
        raise field.error(
            "has tariffs that cover only part of the day beside others, which they may replace or "
            f"add to: {_listed(current)}.",
            "Pass one of these as feed_in, or pass feed_in=False and set export_tariff yourself.",
        )
    chosen = min(current, key=lambda o: (bool(_CLOSED.search(o[0].text)), len(o)))
    summary.assumed.append(
        f"Of {len(current)} feed-in tariffs on offer, the homes have {_describe(chosen)}."
    )
    return chosen


def _is_premium(piece: _Piece) -> bool:
    steps = [step for part in piece.parts for step in part["rates"].items()]
    return piece.is_flat and len(steps) == 1 and piece.first_price >= _LEAST_PREMIUM


def _selected(options: list[list[_Piece]], choice: Any) -> list[_Piece]:
    key = (lambda piece: piece.position) if is_number(choice) else _name
    found = [option for option in options if choice in [key(piece) for piece in option]]
    if len(found) != 1:
        raise InputError(
            f"feed_in is {choice!r}, which is not exactly one of the plan's feed-in tariffs: "
            f"{_listed(options) or 'it has none'}. Pass a number from these, or False."
        )
    return found[0]


def _rates(
    field: Field, pieces: list[_Piece], aest: bool, start: str, summary: PlanSummary
) -> list[Rate]:
    remedy = "Pass another feed_in, or pass feed_in=False and set export_tariff yourself."
    text = " ".join(piece.text for piece in pieces)
    weeks = windows.with_holidays([p.week for p in pieces], prose.holidays_are_days_off(text))
    rates = []
    for piece, week in zip(pieces, weeks, strict=True):
        months = prose.months(piece.text)
        seasonal = len(months) > 1 and not prose.is_whole_year(months)
        timed = len(prose.times(piece.text)) > 1 or _OTHER_TIMES.search(piece.text)
        if seasonal or (piece.is_flat and timed):
            raise piece.entry.error(
                f"has a season or hours in its description alone: {piece.text!r}.", remedy
            )
        kind = "" if piece.is_flat else piece.parts[0]["type"].text().lower().replace("_", "-")
        window = RateWindow(windows.all_year(), week, aest)
        label = f"{kind} feed-in".strip()
        rates.append(read_rate(piece.parts, label, window, piece.text, summary, paid=True))
        if len(piece.entry[piece.entry["tariffUType"].text()].items()) == 1:
            note_other_times(piece.entry, week, aest, summary)
        if _dates(piece)[1] < start:
            summary.assumed.append(
                f"{piece.entry.path} applies although its endDate, {_dates(piece)[1]}, is before "
                "the plan was offered."
            )
    require_no_clash(field, rates, remedy)
    if not (covered := np.any(weeks, axis=0)).all():
        unpaid = RateWindow(windows.all_year(), ~covered, aest)
        summary.assumed.append(f"Export earns nothing where the plan has no rate: {unpaid}.")
    return rates


def _name(piece: _Piece) -> str:
    return piece.entry["displayName"].text()


def _dates(piece: _Piece) -> tuple[str, str]:
    return piece.entry["startDate"].text()[:10], piece.entry["endDate"].text()[:10] or "9999"


def _describe(option: list[_Piece]) -> str:
    cents = dict.fromkeys(f"{100 * piece.first_price:g}" for piece in option)
    return f"{option[0].entry.prose()!r} at {', '.join(cents)} c/kWh"


def _listed(options: list[list[_Piece]]) -> str:
    return "; ".join(f"{option[0].position} for {_describe(option)}" for option in options)
