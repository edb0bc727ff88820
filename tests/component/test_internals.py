"""Each place in PyPSA that the package depends on. What the wrappers do is tested by feature."""

import re
from inspect import signature
from pathlib import Path

import pypsa
import pytest
from small_networks import AGG, STORE, four_hours

import pypsa_prosumer as pro
from pypsa_prosumer._pypsa import internals, points, registration
from pypsa_prosumer.market.hook import SolveSteps

# What the wrappers take by position or by name.
PARAMETERS = {
    "clustering.spatial:aggregateoneport": ["n", "busmap", "component"],
    "common:as_index": ["n", "values", "network_attribute"],
    "components.array:_from_xarray": ["da", "c"],
    "network.io:_get_safe_excel_sheet_name": ["sheet_name"],
    "networks:Network._export_to_exporter": ["self", "exporter"],
    "networks:Network._import_components_from_df": ["self", "df", "cls_name", "overwrite"],
    "networks:Network._import_from_importer": ["self", "importer"],
    "networks:Network._import_series_from_df": ["self", "df", "cls_name", "attr", "overwrite"],
    "networks:Network.consistency_check": ["self", "check_dtypes", "strict"],
    "networks:Network.lpf": ["n", "snapshots"],
    "networks:Network.pf": ["n", "snapshots"],
    f"{points.OPTIMIZE}.__call__": ["self", "snapshots"],
    f"{points.OPTIMIZE}.solve_model": ["self", "extra_functionality"],
    f"{points.STATISTICS}._aggregate_timeseries": ["self", "obj", "weights", "agg"],
    f"{points.SUB_NETWORK}.lpf": ["self", "snapshots"],
    f"{points.SUB_NETWORK}.pf": ["self", "snapshots"],
}


@pytest.mark.parametrize("point", points.POINTS)
def test_a_moved_point_gives_a_clear_error(point, monkeypatch):
    owner, name, _ = points._resolve(point)
    classes = [k for k in getattr(owner, "__mro__", ()) if name in vars(k)]
    if object in classes:
        return  # every class has it
    for holder in classes or [owner]:
        monkeypatch.delattr(holder, name)
    place = re.escape(point.replace(":", "."))
    with pytest.raises(ImportError, match=f"pypsa.{place}.*PyPSA {pypsa.__version__}.*Upgrade"):
        registration.register(SolveSteps())


@pytest.mark.parametrize(("point", "names"), PARAMETERS.items())
def test_signature(point, names):
    assert list(signature(points.locate(point)).parameters)[: len(names)] == names


def test_private_state_of_a_network():
    n = four_hours()
    assert not internals.has_model(n)
    n.optimize.create_model(n.snapshots[2:4], linearized_unit_commitment=True)
    assert internals.has_model(n)
    assert internals.is_linearized(n)
    assert not internals.has_period_weightings(n)
    assert internals.model_positions(n).tolist() == [2, 3]
    assert not internals.has_model(internals.copy_without_model(n))
    internals.drop_model(n, 12.5)
    assert (n.model, n.objective) == (None, 12.5)


def test_registering_again_changes_nothing():
    before = [points.locate(point) for point in points.POINTS]
    registration.register(SolveSteps())
    assert all(points.locate(p) is found for p, found in zip(points.POINTS, before, strict=True))


def test_every_place_that_is_used_is_listed():
    source = "".join(path.read_text() for path in Path(pro.__file__).parent.rglob("*.py"))
    used = set(re.findall(r'(?:wrap|locate)\(\s*"([\w.]+:[\w.]+)"', source))
    assert len(used) > 15
    assert used <= set(points.POINTS)


def test_only_internals_reaches_into_a_network():
    private = re.compile(
        r"\b_?n\._[a-z]\w*|^\s*(?:from|import) pypsa\.[\w.]*\b_|points\b.*\b(?:locate|wrap)\b", re.M
    )
    found = {
        path.name: private.findall(path.read_text())
        for path in Path(pro.__file__).parent.rglob("*.py")
        if path.parent.name != "_pypsa"
    }
    assert {name: uses for name, uses in found.items() if uses} == {}


@pytest.mark.parametrize(
    ("component", "name"),
    [(AGG, "component.md"), (STORE, "households.md"), ("ProsumerCharge", "charges.md")],
)
def test_the_manual_has_the_current_attribute_table(n, component, name):
    rows = []
    for attr, row in n.c[component].defaults.iterrows():
        default = "" if row.isna()["default"] else row["default"]
        default = f"{default:g}" if isinstance(default, float) else default
        unit = "" if row.isna()["unit"] else row["unit"]
        cells = [row["type"], unit, default] if row["status"] != "Output" else [unit]
        rows.append(f"| `{attr}` | {' | '.join(map(str, cells))} | {row['description']} |")
    page = (Path(__file__).parents[2] / "docs" / name).read_text(encoding="utf-8")
    section = page.split("## Attributes")[1].split("\n## ")[0]
    found = [line for line in section.splitlines() if line.startswith("| `")]
    assert found == rows, f"Put these rows into docs/{name}:\n" + "\n".join(rows)
