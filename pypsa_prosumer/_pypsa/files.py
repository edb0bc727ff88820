"""Keep the aggregators whole through netCDF, CSV folders and Excel."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
import pypsa

from pypsa_prosumer._pypsa.points import wrap
from pypsa_prosumer.component.aggregators import LIST_NAME, NAME, STORE_LIST_NAME, TYPES
from pypsa_prosumer.errors import InputError

# PyPSA skips tables that it does not know, but it warns of a series for a bus that it does not
# know. So files carry such a series, whose one column is named with what the warning should say.
_MARK = "needs_pypsa_prosumer"
_MESSAGE = f"The {NAME}s of this file were left out: import pypsa_prosumer, then read it again"

# Excel allows 31 characters in the name of a sheet, which leaves 10 for the attribute.
_SHORT = {
    "pv_p_max_pu": "pv_max_pu",
    "battery_p_max_pu": "bat_max_pu",
    "battery_p_min_pu": "bat_min_pu",
    "import_p_nom": "import_nom",
    "export_p_nom": "export_nom",
    "import_tariff": "imp_tariff",
    "export_tariff": "exp_tariff",
    "pv_curtailment": "pv_curtail",
    "pv_backstop": "backstop",
    "state_of_charge": "soc",
    "lambda_power": "lambda_p",
    "lambda_energy": "lambda_e",
    "mu_p_import_lower": "mu_imp_lo",
    "mu_p_import_upper": "mu_imp_up",
    "mu_p_export_lower": "mu_exp_lo",
    "mu_p_export_upper": "mu_exp_up",
    "mu_pv_curtailment_lower": "mu_curt_lo",
    "mu_pv_curtailment_upper": "mu_curt_up",
    "mu_p_store_lower": "mu_sto_lo",
    "mu_p_store_upper": "mu_sto_up",
    "mu_p_dispatch_lower": "mu_dis_lo",
    "mu_p_dispatch_upper": "mu_dis_up",
    "mu_state_of_charge_lower": "mu_soc_lo",
    "mu_state_of_charge_upper": "mu_soc_up",
}
_SHORT_FOR_STORES = {"efficiency_store": "eff_store", "state_of_charge_min_pu": "soc_min_pu"}
_SHEETS = {
    f"{list_name}-{a}": f"{list_name}-{b}"
    for list_name, short in ((LIST_NAME, _SHORT), (STORE_LIST_NAME, _SHORT_FOR_STORES))
    for pair in short.items()
    for a, b in (pair, pair[::-1])
}


def install() -> None:
    """Wrap export and import."""
    wrap("networks:Network._export_to_exporter", _export)
    wrap("networks:Network._import_from_importer", _import)
    wrap("network.io:_get_safe_excel_sheet_name", _sheet_name)


def refuse_if_left_out(n: pypsa.Network) -> None:
    """Refuse a network that lost its aggregators when it was read without the package."""
    if _MARK in n.c.buses.dynamic:
        raise InputError(
            f"This network was read without its {NAME}s, so their demand is missing. Import "
            "pypsa_prosumer first, then read the original file again. To go on without them, "
            f"run del n.c.buses.dynamic[{_MARK!r}]."
        )


def _sheet_name(native: Callable[[str], str], sheet_name: str) -> str:
    return _SHEETS.get(sheet_name) or native(sheet_name)


def _export(native: Callable[..., Any], n: pypsa.Network, exporter: Any, *a: Any, **k: Any) -> None:
    ours, series = [n.components[kind.list_name] for kind in TYPES], n.c.buses.dynamic
    _remove_earlier_export(exporter, [c for c in ours if c.static.empty])
    if all(c.static.empty for c in ours) or _MARK in series:
        exporter.remove_series("buses", _MARK)
        native(n, exporter, *a, **k)
        return
    columns = pd.Index([_MESSAGE], dtype=object, name="name")
    if n.has_scenarios:
        columns = pd.MultiIndex.from_product([n.scenarios, columns])
    given = [(c, c.static) for c in ours if not c.static.empty]
    series[_MARK] = pd.DataFrame(0.0, n.snapshots, columns)
    try:
        for c, _ in given:
            c.static = _unshadowed(c)
        native(n, exporter, *a, **k)
    finally:
        del series[_MARK]
        for c, static in given:
            c.static = static


def _unshadowed(c: Any) -> pd.DataFrame:
    """Return the static table with the default wherever a series holds nothing else.

    PyPSA does not write such a series, so the static value would take its place.
    """
    static = c.static.copy()
    for attr, default in c.defaults.loc[
        c.defaults["static"] & c.defaults["varying"], "default"
    ].items():
        values = c.dynamic[attr]
        unwritten = (values.isna() if pd.isna(default) else values == default).all()
        if unwritten.any():
            static.loc[static.index.isin(values.columns[unwritten]), attr] = default
    return static


def _remove_earlier_export(exporter: Any, components: list[Any]) -> None:
    """Remove these components of the network that was written to this folder before."""
    if isinstance(exporter.path, Path) and (exporter.path / f"buses-{_MARK}.csv").is_file():
        for c in components:
            (exporter.path / f"{c.list_name}.csv").unlink(missing_ok=True)
            for attr in c.dynamic:
                exporter.remove_series(c.list_name, attr)


def _import(native: Callable[..., Any], n: pypsa.Network, importer: Any, *a: Any, **k: Any) -> Any:
    get_series = importer.get_series

    def without_mark(list_name: str) -> Any:
        for attr, values in get_series(list_name):
            if attr != _MARK or all(importer.get_static(t.list_name) is None for t in TYPES):
                yield attr, values

    importer.get_series = without_mark
    try:
        return native(n, importer, *a, **k)
    finally:
        del importer.get_series
