"""What it costs, in money and in time, to keep a margin on a week of nem14 under the study's rules.

python benchmarks/margin.py --traces DIR {BAU,HP} {january,april,july}

HP has `central` batteries. Times are of this process's CPU, so other work on the machine matters
little. The run without a margin is timed with its assessment, which the run with one includes.
"""

import argparse
import logging
from functools import partial
from time import process_time

import pandas as pd
import pypsa

import pypsa_prosumer as pro
from pypsa_prosumer.study.dispatch import market_rules
from pypsa_prosumer.study.settings import DispatchSettings

WEEKS = {"january": "2010-01-11", "april": "2010-04-12", "july": "2010-07-05"}
RULES = DispatchSettings()


def roll(n: pypsa.Network, hours: int, **options: object) -> pd.DataFrame:
    """Dispatch the first `hours`, in windows that each keep a day and see three."""
    return pro.optimize_with_rolling_horizon(
        n,
        extra_functionality=partial(market_rules, rules=RULES),
        commitment=RULES.commitment,
        stop=n.snapshots[hours],
        reuse_model=True,
        progress=False,
        **options,
    )


def warm_up() -> None:
    """Load or compile the kernel, which neither run should be charged for."""
    n = pypsa.Network()
    n.add("Bus", ["plant", "town"], v_nom=100)
    n.add("Line", ["north", "south"], bus0="plant", bus1="town", x=10, s_nom=500)
    n.add("Generator", ["coal", "gas"], bus=["plant", "town"], p_nom=[900, 90], control="PV")
    n.c.generators.static["marginal_cost"] = [20.0, 80.0]
    n.add("Load", "homes", bus="town", p_set=400)
    pro.optimize_with_rolling_horizon(n, min_margin_mw=200, progress=False)


def compare(plain: pypsa.Network, hours: int, target: float) -> dict[str, object]:
    n, began = plain.copy(), process_time()
    shed = roll(plain, hours)["load_shed"].sum()
    before = pro.assess_stability(plain, plain.snapshots[:hours], workers=1, progress=False)
    between = process_time()
    windows = roll(n, hours, min_margin_mw=target, stability={"workers": 1})
    seconds, kept = (between - began, process_time() - between), pro.kept_margin(n)
    return {
        "hours": hours,
        "held without": (before["margin_mw"] >= target).sum(),
        "held with": kept["held"].sum(),
        "least margin without, MW": round(before["margin_mw"].fillna(0).min()),
        "least margin with, MW": round(windows["least_margin_mw"].min()),
        "added cost, %": round(100 * (n.objective / plain.objective - 1), 3),
        "as the windows estimate, %": round(100 * windows["added_cost"].sum() / plain.objective, 3),
        "more load shed, MWh": round(windows["load_shed"].sum() - shed, 1),
        "highest price": round(kept["price"].max(), 2),
        "rounds": windows["rounds"].tolist(),
        "seconds without and with": [round(s, 1) for s in seconds],
        "time ratio": round(seconds[1] / seconds[0], 2),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenario", choices=["BAU", "HP"])
    parser.add_argument("week", choices=WEEKS)
    parser.add_argument("--traces", required=True)
    parser.add_argument("--days", type=int, default=7)
    parser.add_argument("--target", type=float, default=6000, help="MW")
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    n = pro.networks.nem14(
        args.scenario,
        traces=args.traces,
        start=WEEKS[args.week],
        days=args.days + 2,
        assumptions={"prosumers": {"behaviour": "central"}},
    )
    warm_up()
    print(args.scenario, args.week)
    for name, value in compare(n, 24 * args.days, args.target).items():
        print(f"  {name:28}{value}")


if __name__ == "__main__":
    main()
