"""Install the package in a virtual environment of its own, and run the tests there.

    python .ci/test.py [pandapower | newest | oldest | pypsa-eur] [arguments for pytest]

pandapower needs pandas 2 and so holds PyPSA at 1.2. The stack `newest` has the latest PyPSA
without it, and leaves the notebooks and the tests of processes to the first. `oldest` has the
lower bounds of pyproject.toml and `pypsa-eur` the pins of that model; both run only the tests
marked `every_stack`. Notebooks, examples, tests of processes and those marked `slow` run only with
`--slow`, or where their path is given.
"""

import os
import subprocess
import sys
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
NEEDED = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["dependencies"]
RUNNER = [".", "pytest", "pytest-xdist", "hypothesis"]
STACKS = {
    "pandapower": ([".[dev,pandapower]"], ["--nbmake", "-o", "testpaths=tests notebooks"]),
    "newest": ([".[dev]"], ["-m", "not processes"]),
    "oldest": ([*RUNNER, *(k.replace(">=", "==") for k in NEEDED)], ["-m", "every_stack"]),
    "pypsa-eur": ([*RUNNER, "pypsa==1.2.4", "linopy==0.8.*", "pandas>=3"], ["-m", "every_stack"]),
}


def main(arguments: list[str]) -> int:
    """Return the exit status of the installation if that fails, and else that of pytest."""
    stack = arguments.pop(0) if arguments and arguments[0] in STACKS else "pandapower"
    requirements, selection = STACKS[stack]
    home = ROOT / f".venv-{stack}"
    scripts = home / ("Scripts" if os.name == "nt" else "bin")
    if not home.exists():
        venv.create(home, with_pip=True)
    # The notebooks' kernel is found on the path. Bytecode is written as modules are first used.
    env = os.environ | {"PATH": f"{scripts}{os.pathsep}{os.environ.get('PATH', '')}"}
    env.pop("PYTHONDONTWRITEBYTECODE", None)
    if stack == "oldest":  # another numba would overwrite the kernel that the others share
        env["NUMBA_CACHE_DIR"] = str(home / "numba")

    def run(*command: str) -> int:
        return subprocess.call([str(scripts / "python"), "-m", *command], cwd=ROOT, env=env)

    # uv takes seconds where pip takes minutes, but does not read pip's settings for a mirror.
    install = ("pip", "install", "--quiet", "--editable", *requirements)
    failed = (run("pip", "install", "--quiet", "uv") or run("uv", *install)) and run(*install)
    return failed or run("pytest", "-q", "-n", "auto", "--dist", "loadfile", *selection, *arguments)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
