"""The contributors' guide says that a new part takes one module and its attribute rows."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import pypsa_prosumer as pro


@pytest.mark.processes
def test_the_guides_fuel_cell_works_in_a_copy_of_the_package(tmp_path):
    guide = (Path(__file__).parents[2] / "docs" / "contributing.md").read_text("utf-8")
    blocks = dict(re.findall(r'^```\w+ title="(.+?)"\n(.*?)^```', guide, re.M | re.S))
    package = tmp_path / "pypsa_prosumer"
    shutil.copytree(Path(pro.__file__).parent, package)
    for name in ("component/attributes.csv", "support_matrix/prosumers.csv"):
        with (package / name).open("a", encoding="utf-8") as table:
            table.write(blocks.pop(name))
    (tmp_path / "try_it.py").write_text(blocks.pop("try_it.py"), "utf-8")
    ((module, source),) = blocks.items()
    (package / module).write_text(source, "utf-8")

    env = os.environ | {"PYTHONPATH": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "try_it.py"], cwd=tmp_path, env=env, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
