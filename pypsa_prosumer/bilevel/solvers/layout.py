"""The arrays that the compiled solver reads and writes. Importing them does not load numba."""

from typing import NamedTuple

import numpy as np

from pypsa_prosumer.component.arrays import Array

# How the solve of one home ended. Anything but SOLVED sends the home to HiGHS.
SOLVED, TOO_FULL, TOO_EMPTY, INFEASIBLE, UNPROVEN = range(5)


def record(**fields: str) -> np.dtype:
    """Return a record type, given the space-separated names of its fields for each numpy type."""
    named = [(name, kind) for kind, names in fields.items() for name in names.split()]
    return np.dtype(named, align=True)


# One home in one investment period. The solver minimises `own_weight` times the home's own
# objective plus `price_weight` times the operator's cost, and reports both costs unweighted.
# It sets the two scales itself, which make its tolerances relative.
HOME = record(
    float64="""pv_p_nom e_nom p_nom max_hours e_before e_needed e_allowed wear
        own_weight price_weight own_cost operator_cost power_scale tariff_scale""",
    int64="column store first_peak last_peak status",
    bool="cyclic curtailable grid_charging",
)


class HomeTables(NamedTuple):
    """The inputs that vary in time. Each is a table of snapshots by aggregators, or by stores."""

    hours: Array
    billed_hours: Array
    demand: Array
    pv_pu: Array
    import_max: Array
    export_max: Array
    export_pu: Array
    import_tariff: Array
    export_tariff: Array
    import_price: Array  # this and the next two are the operator's costs of 1 MW
    export_price: Array
    curtailment_price: Array
    store_pu: Array  # from here on by store
    dispatch_pu: Array
    min_pu: Array
    max_pu: Array
    outflow: Array
    p_set: Array
    efficiency_store: Array
    efficiency_dispatch: Array
    kept: Array


class PeakLimits(NamedTuple):
    """Trial values for the peaks that charges bill, and the penalty for each MW above them."""

    peak: Array  # snapshots by charges: the number of the peak that applies, or -1
    sign: Array  # by charge: 1 for import and -1 for export
    limit: Array  # by peak
    penalty: Array  # by peak


class ResultTables(NamedTuple):
    """The results, as tables of snapshots by homes. The last two may have no columns."""

    p_import: Array
    p_export: Array
    pv_curtailment: Array
    p_store: Array
    p_dispatch: Array
    state_of_charge: Array
    power_value: Array  # the cost of 1 MW more demand during the snapshot
    energy_value: Array  # the value of 1 MWh more in the store


# The last axis of the table of cuts, which is homes by segments of time. It holds the segment's
# cost, and its derivatives by the PV size, the battery size and each of the home's peak limits.
COST, BY_PV, BY_BATTERY, BY_PEAK = range(4)
