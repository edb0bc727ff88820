"""What the assumptions of `nem14` say, in sentences for a report."""

from collections.abc import Mapping
from typing import Any

from pypsa_prosumer.networks._nem14.assumptions import NO_TARIFF


def describe_assumptions(assumptions: Mapping[str, Any]) -> list[str]:
    """Return a sentence each on the interconnectors, hydro, the homes and their tariff."""
    sentences = []
    if limits := assumptions["interconnectors"]:
        flows = [
            f"{limit['forward']:,.0f} MW from {name.replace('-', ' to ')} "
            f"({limit['reverse']:,.0f} MW back)"
            for name, limit in limits.items()
        ]
        sentences.append(f"The interconnectors carry at most {_join(flows)}.")
    if energy := assumptions["hydro"]["gwh_per_year"]:
        how = {
            "budget": "and the period gets its share of that",
            "peak_hours": "in each week's hours of highest demand",
        }[assumptions["hydro"]["limit"]]
        sentences.append(f"Hydro may generate {energy:,.0f} GWh a year, {how}.")
    if types := [home for home in assumptions["homes"].values() if home["share"]]:
        pv, export = (
            _join([f"{kw:g}" for kw in sorted({home[key] for home in types})], "or")
            for key in ("pv_kw", "export_kw")
        )
        sentences.append(f"A home with rooftop PV has {pv} kW of it, and may export {export} kW.")
    if (name := assumptions["prosumers"]["tariff"]) != NO_TARIFF:
        sentences.append(describe_tariff(name, assumptions))
    return sentences


def describe_tariff(name: str, assumptions: Mapping[str, Any]) -> str:
    """Return a sentence with the prices of one of the assumptions' retail tariffs."""
    tariff = assumptions["tariffs"][name]

    def prices(price: float, periods: list[Mapping[str, Any]]) -> str:
        text = f"{price / 10:.3g} c/kWh"
        if factor := tariff["spot_factor"]:
            spot = "the spot price" if factor == 1 else f"{factor:g} times the spot price"
            text = f"{spot} plus {text}" if price else spot
        others = [f"{period['price'] / 10:.3g} c/kWh {_when(period)}" for period in periods]
        return f"{text} ({_join(others)})" if others else text

    return (
        f"On the {name.replace('_', '-')} tariff, homes buy at "
        f"{prices(tariff['price'], tariff['periods'])} and sell at "
        f"{prices(tariff['feed_in'], tariff['feed_in_periods'])}."
    )


def _when(period: Mapping[str, Any]) -> str:
    match dict(period):
        case {"hours": [int(start), int(end)]} if period.keys() == {"hours", "price"}:
            return f"from {start}:00 to {end}:00"
    return "at some times"


def _join(parts: list[str], word: str = "and") -> str:
    return f" {word} ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
