"""What the tests of retail plans share."""

import numpy as np
import pandas as pd
import pypsa
from retail_plans import (
    WEEK,
    span,
    timed,
)
from small_networks import AGG

import pypsa_prosumer as pro
from pypsa_prosumer.io.plans.contract import read_plan

CHARGE = "ProsumerCharge"
ZONES = {"timezone": "Australia/Melbourne", "network_timezone": "Australia/Brisbane"}
PEAK = [
    timed(0.5, span("15:00", "20:59", WEEK[:5]), description="3pm to 9pm on business days"),
    timed(0.2, span("21:00", "14:59"), span("15:00", "21:00", WEEK[5:]), kind="OFF_PEAK"),
]


def town(names="suburb", start="2026-01-23", periods=96, **attrs):
    n = pypsa.Network(snapshots=pd.date_range(start, periods=periods, freq="h"))
    n.add("Bus", "town")
    n.add("Generator", "grid", bus="town", p_nom=1e4, p_min_pu=-1, marginal_cost=50)
    n.add(AGG, names, bus="town", **{"export_p_nom": np.inf} | attrs)
    return n


def refusal_of(source):
    try:
        read_plan(source)
    except pro.InputError as error:
        return str(error)
    return ""


def described(text):
    return [PEAK[0] | {"description": text}, PEAK[1]]
