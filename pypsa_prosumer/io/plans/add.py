"""Put aggregators on a retail plan."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer import dates
from pypsa_prosumer.component.aggregators import CHARGE, NAME, charges
from pypsa_prosumer.component.aggregators import aggregators as aggregators_of
from pypsa_prosumer.component.arrays import Array
from pypsa_prosumer.errors import InputError
from pypsa_prosumer.households.clock import timezones
from pypsa_prosumer.households.values import (
    add_components,
    amounts,
    chosen_aggregators,
    set_series,
)
from pypsa_prosumer.io.plans.contract import read_plan
from pypsa_prosumer.io.plans.plan import PlanSummary, Rate, RetailPlan
from pypsa_prosumer.io.plans.series import HomeCharge, PlanSeries, purchase_factor
from pypsa_prosumer.io.plans.windows import HOLIDAY, RateWindow, all_week
from pypsa_prosumer.validators import POSITIVE, require_memory

logger = logging.getLogger(__name__)

_REPLACED = ("demand_charge", "import_spot_factor", "export_spot_factor")
_BYTES_A_VALUE = 24  # a float, and two copies while it is put into the network


def add_plan(
    n: pypsa.Network,
    aggregators: Any,
    source: str | PathLike[str] | Mapping[str, Any],
    *,
    homes: Any = None,
    timezone: str | None = None,
    network_timezone: str | None = None,
    holidays: Iterable[Any] = (),
    feed_in: int | str | bool | None = None,
    controlled_load: int | str | bool | None = None,
    demand_charges: Sequence[Mapping[str, Any]] | None = None,
    conditional_discounts: bool = False,
    membership: bool = False,
) -> PlanSummary:
    """Put aggregators on an Australian retail electricity plan, in place of their earlier tariff.

    It sets `import_tariff`, `export_tariff` and `fixed_charge`, and adds a `ProsumerCharge` for
    each block and demand charge. Their earlier charges, `demand_charge` and spot factors are
    removed. Purchases include GST and guaranteed discounts, and feed-in includes neither. Whether
    the homes may export is still set by `export_p_nom`.

    Parameters
    ----------
    n : pypsa.Network
        The network to change, with dated snapshots. It is left unchanged if an error is raised.
    aggregators : str or list of str
        Who is on the plan. None selects all aggregators.
    source : str, path or mapping
        The JSON that the Consumer Data Right's "Get Generic Plan Detail" returns.
    homes : float or mapping by aggregator
        The number of homes behind each meter, which scales thresholds and daily charges. It may
        be left out for aggregators from `add_homes`.
    timezone : str, optional
        The households' zone, which becomes their `timezone`. By default they keep their own.
    network_timezone : str, optional
        The zone of the snapshots, which is kept in `n.meta["network_timezone"]`.
    holidays : list of dates
        Public holidays, for rates that the plan says are different on them.
    feed_in : int, str or False, optional
        The feed-in tariff, by its position in `solarFeedInTariff` (from 0) or its name. By default
        it is the retailer's current one, and never a premium or government scheme.
    controlled_load : int, str or True, optional
        Treat the aggregators as the separate meter of this controlled load: its position (from 0)
        or name, or True if the plan has only one.
    demand_charges : list of dict, optional
        Your reading of the demand charges, which replaces the plan's. Each has an `amount` in
        dollars per kW without GST, which is due `per` `"day"` or `"month"`. It may have `hours`,
        `days` and `months` as in `time_of_use`, the `period` of the peak (`"month"` by default), a
        `threshold_kw` for one home, and `holidays_off=True` if it is not due on `holidays`.
    conditional_discounts : bool
        Whether the homes meet the conditions of discounts, such as paying on time.
    membership : bool
        Whether to add any membership fee to `fixed_charge`.

    Returns
    -------
    PlanSummary
        The lists `applied`, `left_out` and `assumed`, which are logged too.

    Examples
    --------
    >>> n = pypsa.Network(snapshots=pd.date_range("2030-01-01", periods=24, freq="h"))
    >>> _ = n.add("Bus", "sydney")
    >>> _ = n.add("ProsumerAggregator", "suburb", bus="sydney", demand=10)
    >>> blocks = [{"unitPrice": "0.30", "volume": 15}, {"unitPrice": "0.40"}]
    >>> year = {"startDate": "01-01", "endDate": "12-31", "dailySupplyCharge": "1.00",
    ...         "rateBlockUType": "singleRate", "singleRate": {"rates": blocks, "period": "P1D"}}
    >>> plan = {"electricityContract": {"tariffPeriod": [year]}}
    >>> for line in add_plan(n, "suburb", plan, homes=20_000).applied:
    ...     print(line)
    Usage: 33 c/kWh, and 44 c/kWh above 15 kWh a day, at all times.
    Supply: 110 c/day.
    """
    names = chosen_aggregators(n, aggregators)
    counts = _homes(n, names, homes)
    plan = read_plan(
        source,
        feed_in=feed_in,
        controlled_load=controlled_load,
        demand_charges=demand_charges,
        conditional_discounts=conditional_discounts,
        membership=membership,
    )
    days_off = dates.parse_dates(holidays, "holidays").normalize()
    calendar = _calendar(n, network_timezone)
    position, zones = pd.factorize(timezones(n, names, timezone))
    local = [PlanSeries(calendar, plan, zone, days_off) for zone in zones]
    tariffs, home_charges = [s.tariffs() for s in local], [s.charges() for s in local]
    columns = len(names) * (len(tariffs[0]) + max(map(len, home_charges)))
    require_memory(
        _BYTES_A_VALUE * columns * len(n.snapshots) * max(len(n.scenarios), 1),
        f"This plan for {len(names):,} aggregators over {len(n.snapshots):,} snapshots",
        "Use fewer aggregators or snapshots.",
    )
    new, values = _charge_tables(n, names, counts, [home_charges[k] for k in position])
    static = charges(n).static
    earlier = static.index[static["aggregator"].isin(names)].unique("name")
    if not (taken := new.intersection(charges(n).names.difference(earlier))).empty:
        raise InputError(
            f"{CHARGE} {taken[0]!r} exists already, for another aggregator. Rename it."
        )

    summary = plan.summary
    summary.charges = new
    summary.applied = [*_describe(plan), *summary.applied]
    _note_settings(n, names, plan, days_off, zones)
    if not earlier.empty:
        _remove_charges(n, earlier)
    n.meta = calendar.meta
    table = aggregators_of(n).static
    rows = table.index.get_level_values("name").isin(names)
    table.loc[rows, list(_REPLACED)] = 0.0
    if timezone is not None:
        table.loc[rows, "timezone"] = zones[0]
    for attr in tariffs[0]:
        scale = counts if attr == "fixed_charge" else np.ones(len(names))
        _set(n, attr, names, np.column_stack([t[attr] for t in tariffs]), position, scale)
    if not new.empty:
        add_components(n, CHARGE, new, values)
    logger.info("%s", summary)
    for line in dict.fromkeys(summary.assumed):
        logger.warning("%s: %s", summary.name, line)
    return summary


def _homes(n: pypsa.Network, names: pd.Index, homes: Any) -> Array:
    """Return the number of homes of each aggregator."""
    if homes is None:
        static = aggregators_of(n).static
        homes = static.reindex(columns=["homes"])["homes"].groupby(level="name").first().loc[names]
        if homes.isna().any():
            raise InputError(
                f"homes is not known for {NAME} {homes.isna().idxmax()!r}. Pass the number of "
                "homes behind its meter."
            )
    return amounts(homes, names, "homes", POSITIVE).to_numpy()


def _calendar(n: pypsa.Network, network_timezone: str | None) -> pypsa.Network:
    """Return a network with the snapshots of `n` and the `meta` that `n` is to have."""
    if dates.snapshot_times(n) is None:
        raise InputError(
            "The snapshots have no dates, so a plan's days and seasons cannot be told. Give the "
            "network dated snapshots."
        )
    own, given = dates.network_timezone(n), dates.network_timezone(n, network_timezone)
    if not own and given:
        calendar = pypsa.Network(ignore_standard_types=True, snapshots=n.snapshots)
        calendar.snapshot_weightings = n.snapshot_weightings
        calendar.meta = {**n.meta, "network_timezone": given}
        return calendar
    if own != given:
        utc = [dates.local_starts(n, "UTC", network_timezone=zone) for zone in (own, given)]
        if not pd.Index(utc[0]).equals(utc[1]):
            raise InputError(
                f"network_timezone is {given!r}, but n.meta['network_timezone'] is {own!r}. "
                "Correct one, or leave the argument out."
            )
    return n


def _charge_tables(
    n: pypsa.Network, names: pd.Index, homes: Array, listed: list[list[HomeCharge]]
) -> tuple[pd.Index, dict[str, Any]]:
    """Return the names and the attributes of the charges, from those `listed` for each name."""
    owner = np.repeat(np.arange(len(names)), [len(own) for own in listed])
    every = [charge for own in listed for charge in own]
    new = pd.Index([f"{name} {c.label}" for name, c in zip(names[owner], every, strict=True)])
    values: dict[str, Any] = {
        attr: pd.Series([getattr(charge, attr) for charge in every], new)
        for attr in ("flow", "measure", "period", "price", "threshold")
    }
    values["threshold"] *= homes[owner]
    values["aggregator"] = pd.Series(names[owner], new)
    if varying := [k for k, charge in enumerate(every) if charge.window.min() < 1]:
        windows = np.array([every[k].window for k in varying]).T
        values["window"] = pd.DataFrame(windows, n.snapshots, new[varying], copy=False)
    return new, values


def _remove_charges(n: pypsa.Network, names: pd.Index) -> None:
    """Remove charges from every scenario, which `n.remove` cannot do."""
    c = charges(n)
    c.static = c.static[~c.static.index.get_level_values("name").isin(names)].copy()
    for attr in list(c.dynamic):
        set_series(n, CHARGE, attr, names, pd.DataFrame(index=n.snapshots))


def _set(
    n: pypsa.Network, attr: str, names: pd.Index, by_zone: Array, zone: Array, scale: Array
) -> None:
    """Set an attribute of aggregators from a column for each zone, as static if it is constant."""
    static, table = aggregators_of(n).static, pd.DataFrame(index=n.snapshots)
    of = names.get_indexer(static.index.get_level_values("name"))
    if (by_zone == by_zone[0]).all():
        static.loc[of >= 0, attr] = (by_zone[0, zone] * scale)[of[of >= 0]]
    else:
        static.loc[of >= 0, attr] = aggregators_of(n).defaults.at[attr, "default"]
        table = pd.DataFrame(by_zone[:, zone] * scale, n.snapshots, names, copy=False)
    set_series(n, NAME, attr, names, table)


def _describe(plan: RetailPlan) -> list[str]:
    """Return a line for each rate and charge, at the prices that one home pays."""

    def line(rate: Rate, factor: float) -> str:
        first, *later = (f"{round(100 * factor * price, 4):g} c/kWh" for price in rate.prices)
        blocks = "".join(
            f", and {price} above {kwh:g} kWh a {rate.period}"
            for price, kwh in zip(later, rate.thresholds, strict=True)
        )
        return f"{rate.label.capitalize()}: {first}{blocks}, {rate.window}."

    lines = [line(rate, purchase_factor(plan, "usage")) for rate in plan.usage]
    for amount in pd.unique(plan.supply):
        days = str(RateWindow(plan.supply == amount, all_week(), False)).removeprefix(
            "at all times"
        )
        lines.append(f"Supply: {100 * amount * purchase_factor(plan, 'supply'):g} c/day{days}.")
    for charge in plan.demand:
        lines.append(
            f"Demand charge {charge.label!r}: ${charge.amount * purchase_factor(plan, 'demand'):g} "
            f"a {'day' if charge.per_day else charge.period} for each kW of the {charge.period}'s "
            f"peak{f' above {charge.threshold:g} kW' * bool(charge.threshold)}, {charge.window}."
        )
    return lines + [line(rate, 1.0) for rate in plan.feed_in]


def _note_settings(
    n: pypsa.Network, names: pd.Index, plan: RetailPlan, holidays: pd.Index, zones: pd.Index
) -> None:
    """Add to the summary what follows from the network and the arguments, not from the plan."""
    assumed, windows = plan.summary.assumed, plan.windows
    if "" in zones and any(not w.aest and not w.week.all() for w in windows):
        assumed.append("The plan's local time is that of the snapshots. If not, pass timezone.")
    special = any(len(w.week) > HOLIDAY for w in windows)
    if special and holidays.empty:
        assumed.append("No day is a public holiday, though some rates differ then. Pass holidays.")
    elif not special and not holidays.empty:
        assumed.append("Public holidays are like other days, as the plan has no rule for them.")
    if plan.demand and not np.allclose(dates.snapshot_hours(n), 0.5):
        assumed.append("Peaks are those of the snapshots, where retailers measure half hours.")
    c = aggregators_of(n)
    barred = c.static.index[c.static["export_p_nom"] == 0].difference(
        c.dynamic["export_p_nom"].columns
    )
    if plan.feed_in and not (barred := names.intersection(barred.unique("name"))).empty:
        others = f" and {len(barred) - 1} more" * (len(barred) > 1)
        plan.summary.left_out.append(
            f"Feed-in for {NAME} {barred[0]!r}{others}, as export_p_nom is 0. Set it to the "
            "export limit."
        )
