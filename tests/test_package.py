import ast
import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

import networkx as nx
import pytest

import pypsa_prosumer as pro

# A module belongs to the longest name here that its own name starts with.
LAYERS = [
    *("errors", "validators", "dates", "jit", "logs", "processes", "support_matrix"),
    *("_pypsa.points", "_pypsa.internals", "_pypsa.tables", "_pypsa.rows", "_pypsa.as_built"),
    *("component", "lp", "households.parts", "households.devices", "households.charges"),
    *("component.solved", "component.native", "_pypsa", "bilevel", "households", "ac"),
    *("stability", "market", "rolling", "economics", "preflight", "io", "plot", "networks"),
    *("study", "cli"),
]


@pytest.mark.processes
def test_import_leaves_heavy_packages_for_later():
    heavy = "{'numba', 'pandapower', 'distributed', 'loky', 'pooch'}"
    code = f"import sys, pypsa_prosumer; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_every_public_name_exists():
    assert [name for name in pro.__all__ if not hasattr(pro, name)] == []


@pytest.mark.either_stack
def test_the_wheel_built_from_the_sdist_has_every_file_and_no_other(tmp_path, monkeypatch):
    from hatchling.build import build_sdist, build_wheel

    root = Path(__file__).resolve().parents[1]
    monkeypatch.chdir(root)
    with tarfile.open(tmp_path / build_sdist(str(tmp_path))) as sdist:
        for member in sdist:  # extractall has no filter before Python 3.11.4, and warns without it
            path = tmp_path / "source" / member.name.partition("/")[2]
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(sdist.extractfile(member).read())
    monkeypatch.chdir(tmp_path / "source")
    with zipfile.ZipFile(tmp_path / build_wheel(str(tmp_path))) as wheel:
        shipped = {name for name in wheel.namelist() if ".dist-info/" not in name}

    places = {"pypsa_prosumer": "pypsa_prosumer", "networks": "pypsa_prosumer/_networks"}
    assert shipped == {
        f"{place}/{path.relative_to(root / folder).as_posix()}"
        for folder, place in places.items()
        for path in (root / folder).rglob("*.*")
        if "__pycache__" not in path.parts and path.name != ".DS_Store"
    }
    kinds = {".py", ".typed", ".csv", ".toml", ".jinja", ".js", ".md"}
    assert {Path(name).suffix for name in shipped} == kinds


def imports_by_module():
    """Return the package's modules that each one imports, those inside functions included."""
    root = Path(pro.__file__).parent
    paths = {
        ".".join(path.relative_to(root.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): path
        for path in root.rglob("*.py")
    }
    graph = {}
    for module, path in paths.items():
        named = set()
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                assert not node.level, f"{module} has a relative import"
                whole = {f"{node.module}.{alias.name}" for alias in node.names}
                named |= {name if name in paths else node.module for name in whole}
            elif isinstance(node, ast.Import):
                named |= {alias.name for alias in node.names}
        graph[module] = named & paths.keys()
    del graph[root.name]
    return graph


def test_no_layer_imports_from_a_later_one():
    def rank(module):
        name = f"{module.partition('.')[2]}."
        return LAYERS.index(max((k for k in LAYERS if name.startswith(f"{k}.")), key=len))

    graph = imports_by_module()
    edges = [(a, b) for a in graph for b in graph[a] if b in graph]
    assert [(a, b) for a, b in edges if rank(b) > rank(a)] == []


def test_no_modules_import_each_other_in_a_circle():
    assert list(nx.simple_cycles(nx.DiGraph(imports_by_module()))) == []
