"""Install the package in a virtual environment of its own, and run the tests there.

    python .ci/test.py [pandapower | newest] [arguments for pytest]

pandapower needs pandas 2 and so holds PyPSA at 1.2. The stack `newest` has the latest PyPSA
without it, and leaves the examples and the tests of processes to the other.
"""

import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
STACKS = {
    "pandapower": (".[dev,pandapower]", ["--nbmake", "-o", "testpaths=tests notebooks"]),
    "newest": (".[dev]", ["-m", "not processes and not examples"]),
}


def main(arguments: list[str]) -> int:
    """Return the exit status of the installation if that fails, and else that of pytest."""
    stack = arguments.pop(0) if arguments and arguments[0] in STACKS else "pandapower"
    requirement, selection = STACKS[stack]
    home = ROOT / f".venv-{stack}"
    scripts = home / ("Scripts" if os.name == "nt" else "bin")
    if not home.exists():
        venv.create(home, with_pip=True)
    # The notebooks' kernel is found on the path. Bytecode is written as modules are first used.
    env = os.environ | {"PATH": f"{scripts}{os.pathsep}{os.environ.get('PATH', '')}"}
    env.pop("PYTHONDONTWRITEBYTECODE", None)

    def run(*command: str) -> int:
        return subprocess.call([str(scripts / "python"), "-m", *command], cwd=ROOT, env=env)

    # uv takes seconds where pip takes minutes, but does not read pip's settings for a mirror.
    install = ("pip", "install", "--quiet", "--editable", requirement)
    failed = (run("pip", "install", "--quiet", "uv") or run("uv", *install)) and run(*install)
    return failed or run("pytest", "-q", "-n", "auto", "--dist", "loadfile", *selection, *arguments)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
