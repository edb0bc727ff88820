"""A real home's year, billed by this package and by NREL's System Advisor Model."""

import numpy as np
import pandas as pd
import pypsa
import pytest
from small_networks import AGG

import pypsa_prosumer as pro

pytestmark = pytest.mark.either_stack

# SAM's year starts on a Monday, and has no leap day.
YEAR = pd.date_range("2018-01-01", periods=8760, freq="h")
EVENING = (YEAR.hour >= 16) & (YEAR.hour < 21) & (YEAR.weekday < 5) & YEAR.month.isin([1, 2, 12])
UNLIMITED = 1e38


@pytest.fixture(scope="module")
def home(reference_data):
    """The hourly demand and PV of one home, in kW."""
    tables = (
        pd.read_csv(reference_data / "homes" / f"{kind}_kW.csv", index_col=0)
        for kind in ("load", "pv")
    )
    return [table.iloc[:8760, 0].to_numpy() for table in tables]


def solved_bill(home, charges, **tariff):
    """Return the bill, and the kW that PV and battery give. Prices are for each kWh or kW."""
    n = pypsa.Network(snapshots=YEAR)
    n.add("Bus", "b")
    demand, pv = home
    n.add(AGG, "home", bus="b", demand=demand / 1e3, pv_p_nom=pv.max() / 1e3,
          pv_p_max_pu=pv / pv.max(),
          battery_p_nom=0.003, battery_e_nom=0.006, efficiency_store=0.9, export_p_nom=np.inf,
          fixed_charge=1.1, **{attr: 1e3 * price for attr, price in tariff.items()})  # fmt: skip
    for name, (price, threshold, more) in charges.items():
        n.add(
            "ProsumerCharge",
            name,
            aggregator="home",
            price=1e3 * price,
            threshold=threshold / 1e3,
            **more,
        )
    pro.optimize_households(n)
    return pro.bills(n).loc["home"], demand - 1e3 * n.c[AGG].dynamic["p"]["home"].to_numpy()


def sam_bill(demand, supply, tiers, metering, demand_charge=0.0):
    rates = pytest.importorskip("PySAM.Utilityrate5").new()
    always = [[1] * 24] * 12
    evenings = [[1 + (16 <= h < 21 and m in (0, 1, 11)) for h in range(24)] for m in range(12)]
    rates.assign(
        {
            "Lifetime": {
                "analysis_period": 1,
                "inflation_rate": 0,
                "system_use_lifetime_output": 0,
            },
            "SystemOutput": {"gen": supply.tolist(), "degradation": [0]},
            "Load": {"load": demand.tolist(), "load_escalation": [0]},
            "ElectricityRates": {
                "en_electricity_rates": 1,
                "rate_escalation": [0],
                "ur_metering_option": metering,
                "ur_monthly_fixed_charge": 1.1 * 365 / 12,
                "ur_ec_sched_weekday": always,
                "ur_ec_sched_weekend": always,
                "ur_ec_tou_mat": [
                    [1, k + 1, most, 0, buy, sell] for k, (most, buy, sell) in enumerate(tiers)
                ],
                "ur_dc_enable": 1,
                "ur_dc_sched_weekday": evenings,
                "ur_dc_sched_weekend": always,
                "ur_dc_tou_mat": [[1, 1, UNLIMITED, 0], [2, 1, UNLIMITED, demand_charge]],
                "ur_dc_flat_mat": [[month, 1, UNLIMITED, 0] for month in range(12)],
            },
        }
    )
    rates.execute()
    return rates.Outputs.utility_bill_w_sys_year1, rates.Outputs.utility_bill_wo_sys_year1


@pytest.mark.slow
def test_blocks_and_a_demand_charge_on_summer_evenings(home):
    charges = {
        "block": (0.08, 300, {}),
        "peak": (12, 0, {"measure": "peak", "window": 1.0 * EVENING}),
    }
    bill, supply = solved_bill(home, charges, import_tariff=0.25, export_tariff=0.05)
    tiers = [(300, 0.25, 0.05), (UNLIMITED, 0.33, 0.05)]
    net_billing = 2
    assert min(bill["block_charge"], bill["demand_charge"], -bill["feed_in"]) > 1
    expected = sam_bill(home[0], supply, tiers, net_billing, demand_charge=12)
    assert (bill["total"], bill["without_pv_or_battery"]) == pytest.approx(expected, abs=0.005)


@pytest.mark.slow
def test_net_metering_with_a_buy_back_rate(home):
    larger_pv = home[0], 1.6 * home[1]
    bill, supply = solved_bill(
        larger_pv, {"net": (0.2, 0, {"flow": "net"})}, import_tariff=0.05, export_tariff=0.05
    )
    monthly = pd.Series(home[0] - supply, YEAR).resample("MS").sum()
    assert monthly.min() < 0 < monthly.max()
    net_metering_with_credits = 1
    expected = sam_bill(home[0], supply, [(UNLIMITED, 0.25, 0.05)], net_metering_with_credits)
    assert (bill["total"], bill["without_pv_or_battery"]) == pytest.approx(expected, abs=0.005)
