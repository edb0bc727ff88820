import ast
import subprocess
import sys
from pathlib import Path

import pytest

import pypsa_prosumer as pro

LAYERS = [
    "errors",
    "processes",
    "component",
    "bilevel",
    "market",
    "grid",
    "stability",
    "files",
    "plot",
    "study",
    "networks",
    "cli",
]


@pytest.mark.processes
def test_import_leaves_heavy_packages_for_later():
    heavy = "{'numba', 'pandapower', 'distributed', 'loky', 'pooch'}"
    code = f"import sys, pypsa_prosumer; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_every_public_name_exists():
    assert [name for name in pro.__all__ if not hasattr(pro, name)] == []


def test_no_layer_imports_from_a_later_one():
    root, wrong = Path(pro.__file__).parent, []
    for path in root.rglob("*.py"):
        layer = path.relative_to(root).parts[0].removesuffix(".py")
        later = LAYERS[LAYERS.index(layer) + 1 :] if layer in LAYERS else []
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                names = [f"{node.module}.{alias.name}".split(".") for alias in node.names]
                wrong += [(path.name, n) for n in names if n[0] == root.name and n[1] in later]
    assert wrong == []
