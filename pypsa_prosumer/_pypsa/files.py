"""Write and read the components without loss in netCDF files, CSV folders and Excel."""

import json
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from inspect import ismethod
from pathlib import Path
from typing import Any
from zlib import crc32

import pandas as pd
import pypsa
import xarray as xr

from pypsa_prosumer._pypsa.component_tables import own_components
from pypsa_prosumer._pypsa.points import wrap
from pypsa_prosumer.component.aggregators import NAME, TYPES, read_attributes
from pypsa_prosumer.errors import InputError

# PyPSA skips tables that it does not know, but it warns of a series for a bus that it does not
# know. So files carry such a series, whose one column is named with what the warning should say.
_MARK = "needs_pypsa_prosumer"
_MESSAGE = f"The {NAME}s of this file were left out: import pypsa_prosumer, then read it again"

_LIST_NAMES = {kind.list_name for kind in TYPES}

_LONGEST_SHEET_NAME = 31  # Excel's limit, which leaves 10 characters for an aggregator's attribute
# Stored workbooks have these names, so none may change.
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
    "efficiency_store": "eff_store",
    "state_of_charge_min_pu": "soc_min_pu",
    "state_of_charge_max_pu": "soc_max_pu",
    "battery_p_set": "bat_p_set",
    "export_p_max_pu": "exp_max_pu",
    "fixed_charge": "fix_charge",
}


def install() -> None:
    """Wrap export and import."""
    wrap("networks:Network._export_to_exporter", _export)
    wrap("networks:Network._import_from_importer", _import)
    wrap("network.io:_get_safe_excel_sheet_name", _sheet_name)
    wrap("network.io:_ImporterExcel.__init__", _remember_workbook)


def refuse_if_left_out(n: pypsa.Network) -> None:
    """Refuse a network that lost its aggregators when it was read without the package."""
    if _MARK in n.c.buses.dynamic:
        raise InputError(
            f"This network was read without its {NAME}s, so their demand is missing. Import "
            "pypsa_prosumer first, then read the original file again. To go on without them, "
            f"run del n.c.buses.dynamic[{_MARK!r}]."
        )


def _sheet_name(native: Callable[[str], str], sheet_name: str) -> str:
    return _sheet_names().get(sheet_name) or native(sheet_name)


@cache
def _sheet_names() -> dict[str, str]:
    """Return a short name for each sheet name that is too long, and the way back."""
    names = {}
    for kind in TYPES:
        table, room = read_attributes(kind.name), _LONGEST_SHEET_NAME - len(kind.list_name) - 1
        for attr in table.index[table["type"].str.contains("series")]:
            if len(attr) > room:
                short = _SHORT.get(attr) or f"{attr[: room - 5]}_{crc32(attr.encode()) % 16**4:04x}"
                names[f"{kind.list_name}-{attr}"] = f"{kind.list_name}-{short}"
    return names | {short: long for long, short in names.items()}


@contextmanager
def _replaced(owner: Any, name: str, value: Any) -> Iterator[None]:
    """Set an attribute, or replace a method of this one object, for a while."""
    given = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        if ismethod(given):  # put back, it would make a cycle that keeps the file open
            delattr(owner, name)
        else:
            setattr(owner, name, given)


def _export(native: Callable[..., Any], n: pypsa.Network, exporter: Any, *a: Any, **k: Any) -> None:
    ours, series = own_components(n), n.c.buses.dynamic
    _remove_earlier_export(exporter, [c for c in ours if c.static.empty])
    used, is_excel = [c for c in ours if not c.static.empty], hasattr(exporter, "engine")
    with ExitStack() as stack:
        if is_excel and "transfer_limits" in n.meta:  # PyPSA writes no list that it can read
            limits = {"transfer_limits": json.dumps(n.meta["transfer_limits"])}
            stack.enter_context(_replaced(n, "meta", n.meta | limits))
        if used and _MARK not in series:
            columns = pd.Index([_MESSAGE], dtype=object, name="name")
            if n.has_scenarios:
                columns = pd.MultiIndex.from_product([n.scenarios, columns])
            series[_MARK] = pd.DataFrame(0.0, n.snapshots, columns)
            stack.callback(series.pop, _MARK)
        else:
            exporter.remove_series("buses", _MARK)
        for c in used:
            stack.enter_context(_replaced(c, "static", _unshadowed(c)))
        if used and isinstance(getattr(exporter, "ds", None), xr.Dataset) and not n.has_scenarios:
            at_once = partial(_save_at_once, exporter, exporter.save_series)
            stack.enter_context(_replaced(exporter, "save_series", at_once))
        native(n, exporter, *a, **k)
    if used and is_excel:
        _keep_names_as_text(exporter.writer.book, {c.list_name for c in n.components})


def _save_at_once(
    exporter: Any, native: Callable[..., None], list_name: str, attr: str, df: pd.DataFrame
) -> None:
    """Put a series into a netCDF file as PyPSA 1.4 does. PyPSA 1.2 goes column by column."""
    if list_name not in _LIST_NAMES:
        native(list_name, attr, df)
        return
    name = f"{list_name}_t_{attr}"
    coords = [("snapshots", df.index.to_numpy()), (f"{name}_i", df.columns.to_numpy(object))]
    exporter.ds[name] = xr.DataArray(df.to_numpy(), coords)


def _keep_names_as_text(book: Any, list_names: set[str]) -> None:
    """Keep a name such as "=A1" or "#N/A" from becoming a formula or an error in Excel."""
    for sheet in book:
        list_name, is_series, _ = sheet.title.partition("-")
        if list_name in list_names:
            for row in sheet.iter_rows(max_row=1 if is_series else None):
                for cell in row:
                    if cell.data_type in ("f", "e"):
                        cell.data_type, cell.quotePrefix = "s", True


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
    """Delete the files that an earlier export to this folder wrote for these components."""
    if isinstance(exporter.path, Path) and (exporter.path / f"buses-{_MARK}.csv").is_file():
        for c in components:
            (exporter.path / f"{c.list_name}.csv").unlink(missing_ok=True)
            for attr in c.dynamic:
                exporter.remove_series(c.list_name, attr)


def _remember_workbook(
    native: Callable[..., Any], importer: Any, path: Any, *a: Any, **k: Any
) -> None:
    native(importer, path, *a, **k)
    importer.workbook = path


def _import(native: Callable[..., Any], n: pypsa.Network, importer: Any, *a: Any, **k: Any) -> Any:
    get_series, get_static = importer.get_series, importer.get_static

    def without_mark(list_name: str) -> Any:
        for attr, values in get_series(list_name):
            if attr != _MARK or all(get_static(name) is None for name in _LIST_NAMES):
                yield attr, values

    def with_names_kept(list_name: str, *a: Any, **k: Any) -> pd.DataFrame | None:
        static = get_static(list_name, *a, **k)
        if static is None or list_name not in _LIST_NAMES:
            return static
        if (text := _read_as_text(importer, list_name)) is None:
            return static
        defaults = n.components[list_name].defaults
        words = static.columns.intersection(defaults.index[defaults["type"] == "string"])
        static = static.set_axis(text.index).assign(**text[words])
        for attr, owners in (("bus", "buses"), ("carrier", "carriers")):
            # These must follow PyPSA, which does read the name "007" as "7".
            if attr in static and (read := get_static(owners)) is not None:
                written: Any = _read_as_text(importer, owners)
                renamed = dict(zip(written.index, read.index.astype(str), strict=True))
                static[attr] = [renamed.get(name, name) for name in static[attr]]
        return static

    with (
        _replaced(importer, "get_series", without_mark),
        _replaced(importer, "get_static", with_names_kept),
    ):
        return native(n, importer, *a, **k)


def _read_as_text(importer: Any, list_name: str) -> pd.DataFrame | None:
    """Return a static table of a CSV folder or a workbook as it was written. Others have types."""
    as_text: dict[str, Any] = {"dtype": str, "keep_default_na": False}
    if hasattr(importer, "workbook"):
        table = pd.read_excel(importer.workbook, list_name, engine=importer.engine, **as_text)
    elif hasattr(importer, "quotechar"):
        dialect = {"encoding": importer.encoding, "quotechar": importer.quotechar}
        table = pd.read_csv(importer.path / f"{list_name}.csv", **dialect, **as_text)
    else:
        return None
    return table.fillna("").set_index(table.columns[0])
