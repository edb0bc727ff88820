"""Decide whether the aggregators enter the market as totals, or each with its own variables."""

import logging
from typing import NamedTuple

import numpy as np
import pypsa

from pypsa_prosumer._pypsa.as_built import is_balance, is_untouched
from pypsa_prosumer._pypsa.rows import is_nodal_balance
from pypsa_prosumer.component.aggregators import NAME, SIZES, aggregators, stores
from pypsa_prosumer.errors import InputError
from pypsa_prosumer.rolling.options import RunOptions
from pypsa_prosumer.rolling.solvers import is_plain_milp
from pypsa_prosumer.rolling.windows import Span
from pypsa_prosumer.support_matrix.networks import in_use

logger = logging.getLogger(__name__)

# With fewer aggregators at a bus on average, or fewer times snapshots, the full model is faster.
_AT_A_BUS, _CELLS = 10, 10_000
_FLEXIBLE_AT_A_BUS = 50  # `central` homes, and those with a slack, take many more rounds
# A search for whole units proves less with totals, and homes with several stores answer slowly.
_CELLS_IF_HARD = 50_000


class TotalsChoice(NamedTuple):
    """Whether totals are used, and whether the user has asked for them."""

    used: bool
    required: bool

    def given_up(self, obstacle: str) -> "TotalsChoice":
        """Return the choice of the full model, or raise an error if totals were asked for."""
        if self.required:
            raise InputError(
                f"totals is True, but {obstacle}. Change that, or leave out totals to give each "
                "aggregator its own variables."
            )
        logger.info("Each aggregator gets its own variables, which is slower, since %s.", obstacle)
        return TotalsChoice(used=False, required=False)


def choose_totals(
    n: pypsa.Network, asked: bool | None, options: RunOptions, first: Span, at_once: bool
) -> TotalsChoice:
    """Return the choice that the inputs allow. The hook may yet stand in its way."""
    if not isinstance(asked, bool | np.bool_ | None):
        raise InputError(f"totals is {asked!r}, but must be True, False or None.")
    c = aggregators(n)
    buses, count = c.static["bus"][c.static["active"]], len(c.active_assets)
    plant = n.components[["Generator", "Link", "Process"]]
    searches = options.commitment == "integer" and any(len(k.committables) for k in plant)
    cells = len(buses) * (first.stop - first.start)
    flexible = (c.static["behaviour"] == "central") | (c.static["import_slack_pu"] > 0)
    many = count >= (_FLEXIBLE_AT_A_BUS if flexible.mean() > 0.2 else _AT_A_BUS) * buses.nunique()
    # A home on the spot price is only as near to its optimum as the totals are to theirs.
    many &= not c.static["import_spot_factor"].any()
    hard = searches or len(stores(n).static) > 0.2 * len(buses)
    many &= cells >= (_CELLS_IF_HARD if hard else _CELLS)
    if not count or not (many if asked is None else asked):
        return TotalsChoice(used=False, required=False)
    choice = TotalsChoice(used=True, required=bool(asked))
    if not options.direct:
        return choice.given_up("totals need HiGHS, without options of linopy such as io_api")
    # In several windows, the sizes are chosen before the first.
    for attr in ("backstop_price", "p_set", *(f"{size}_extendable" for size in SIZES if at_once)):
        if len(names := in_use(n, c, attr)):
            return choice.given_up(f"{NAME} {names[0]!r} has {attr}, which needs its own variables")
    return choice


def obstacle_in_model(n: pypsa.Network) -> str:
    """Return what a hook has put into a model of totals that they cannot stand for, if anything."""
    m = n.model
    if not is_plain_milp(m):
        return "the model is no plain linear programme, with or without integers"
    if not is_untouched(m, is_balance):
        return "the hook changes the balances of buses or of storage"
    meters = [m.variables[f"{NAME}-{flow}"] for flow in ("p_import", "p_export")]
    if any((v.lower != 0).any() or np.isfinite(v.upper).any() for v in meters):
        return "the hook changes the bounds of the aggregators' variables"
    labels = np.concatenate([np.arange(*v.range) for v in meters])
    users = {
        f"the constraint {k!r}": row.vars
        for k, row in m.constraints.items()
        if not (is_nodal_balance(k) or k == "spinning_reserve")
    }
    for name, used in (users | {"the objective": m.objective.vars}).items():
        if np.isin(used.values, labels, kind="table").any():
            return f"{name} has variables of single aggregators"
    return ""
