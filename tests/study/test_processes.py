"""Real processes: Ctrl-C, kill -9, and a Dask cluster on loopback that loses a worker."""

import json
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import psutil
import pytest
from small_networks import LOSSY, four_hours

from pypsa_prosumer import InputError, __version__
from pypsa_prosumer.processes import interrupts_deferred, new_executor
from pypsa_prosumer.study import open_study, results, run_network, workers

pytestmark = [
    pytest.mark.processes,
    pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals"),
]
BLOCKS = {"horizon": 1, "overlap": 0, "block_days": 1 / 24}  # three, the last of two hours
QUICK = {"dispatch": BLOCKS, "stability": False, "progress": False}


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    """A network's file, and its results from a run in this process."""
    home = tmp_path_factory.mktemp("processes")
    n = four_hours(**LOSSY)
    # The budget makes the blocks follow a plan.
    n.add("Generator", "hydro", bus="town", carrier="hydro", p_nom=1, e_sum_max=1.5)
    n.export_to_netcdf(home / "town.nc")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(results, "render", lambda *_: "")
        run_network(home / "town.nc", home / "out", workers=1, **QUICK)
        # The battery is charged in the second block and emptied in the third.
        assert open_study(home / "out").balance()["battery"][1:].sum() == pytest.approx(-1.9)
        assert open_study(home / "out").balance()["supply:hydro"].sum() == pytest.approx(1.5)
        yield home / "town.nc", outcome(home / "out")


def outcome(folder):
    return [(folder / name).read_bytes() for name in ("summary.csv", "network/balance.csv")]


def wait_for(condition):
    deadline = time.monotonic() + 180
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return found


@contextmanager
def python(*arguments, **options):
    """Start Python in a process group of its own, and end that group afterwards."""
    command = [sys.executable, *map(str, arguments)]
    with subprocess.Popen(command, start_new_session=True, text=True, **options) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def test_resuming_after_ctrl_c_and_kill_gives_the_same_results(undisturbed, tmp_path):
    network, expected = undisturbed
    out, settings = tmp_path / "out", tmp_path / "settings.toml"
    settings.write_text("\n".join(f"dispatch.{k} = {json.dumps(v)}" for k, v in BLOCKS.items()))
    # A shell ignores SIGINT in background jobs, and their children inherit that.
    script = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
        "from pypsa_prosumer.cli import main; main()"
    )
    command = ["-c", script, "run", network, "--out", out, "--settings", settings]
    command += ["--no-stability", "--quiet", "--workers", 2]
    first, second = (out / f"network/blocks/dispatch-00000{k}.npz" for k in (0, 1))

    with python(*command, stderr=subprocess.PIPE) as process:
        wait_for(first.exists)
        os.killpg(process.pid, signal.SIGINT)  # as a terminal does
        said = process.communicate(timeout=60)[1]
    assert (process.returncode, second.exists()) == (130, False)
    assert "the same command resumes" in said
    assert said.count("\n") == 1, said

    saved = first.stat().st_mtime_ns
    with python(*command) as process:
        wait_for(second.exists)
        children = psutil.Process(process.pid).children()
        process.kill()
        process.wait()
        assert children
        wait_for(lambda: not any(map(alive, children)))
    assert first.stat().st_mtime_ns == saved
    assert not (out / "network/network.nc").exists()

    run_network(network, out, workers=1, **QUICK)
    assert outcome(out) == expected


def test_a_deferred_interrupt_comes_when_the_block_ends():
    events = []
    before = signal.signal(signal.SIGINT, lambda *_: events.append("interrupt"))
    try:
        with interrupts_deferred():
            signal.raise_signal(signal.SIGINT)
            events.append("end of block")
    finally:
        signal.signal(signal.SIGINT, before)
    assert events == ["end of block", "interrupt"]


def test_ctrl_c_does_not_reach_the_first_worker_while_it_loads():
    # In a new process, where no resource tracker runs yet.
    script = """
import signal, psutil
from pypsa_prosumer import InputError, __version__
from pypsa_prosumer.processes import interrupts_deferred, new_executor
signal.signal(signal.SIGINT, signal.default_int_handler)
with interrupts_deferred():
    future = (executor := new_executor(1)).submit(abs, -7)
for child in psutil.Process().children():
    child.send_signal(signal.SIGINT)
print(future.result())
"""
    with python("-c", script, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert process.communicate(timeout=120) == ("7\n", "")


def alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def test_a_dask_cluster_that_loses_a_worker_gives_the_same_results(undisturbed, tmp_path):
    from distributed import Client

    network, expected = undisturbed
    file = tmp_path / "scheduler.json"
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    local += ["--scheduler-file", file]
    worker = ["-m", "dask", "worker", "--nthreads", 1, "--no-nanny", *local]
    with (
        python("-m", "dask", "scheduler", "--port", 0, *local, cwd=tmp_path),
        python(*worker, "--name", "a", "--local-directory", tmp_path, cwd=tmp_path) as a,
        python(*worker, "--name", "b", "--local-directory", tmp_path, cwd=tmp_path) as b,
        Client(scheduler_file=str(file), set_as_default=False) as client,
        ThreadPoolExecutor(1) as pool,
    ):
        client.wait_for_workers(2, timeout=180)
        info = client.scheduler_info()
        processes = {address: {"a": a, "b": b}[w["name"]] for address, w in info["workers"].items()}
        out = tmp_path / "out"
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(workers, "__version__", "0.1.0")
            with pytest.raises(InputError, match=f"is 0.1.0 here and {__version__} on the Dask"):
                run_network(network, out, scheduler=info["address"], **QUICK)
        assert not out.exists()
        study = pool.submit(run_network, network, out, scheduler=info["address"], **QUICK)
        (busy,) = wait_for(lambda: [w for w, tasks in client.processing().items() if tasks])
        processes[busy].kill()
        study.result(timeout=300)
        assert len(client.nthreads()) == 1
    assert outcome(out) == expected


@pytest.mark.slow
@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
def test_a_scheduler_that_closes_ends_the_command_in_one_line(undisturbed, tmp_path, how):
    file, out = tmp_path / "scheduler.json", tmp_path / "out"
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with python("-m", "dask", "scheduler", "--port", 0, "--scheduler-file", file, *local) as server:
        wait_for(lambda: file.exists() and file.read_text().endswith("}"))
        address = json.loads(file.read_text())["address"]
        command = ["-m", "pypsa_prosumer.cli", "run", undisturbed[0], "--out", out, "--quiet"]
        command += ["--no-stability", "--scheduler", address, "--horizon", 2, "--overlap", 1]
        with python(*command, stderr=subprocess.PIPE) as process:
            wait_for((out / "study.json").exists)
            server.send_signal(how)
            said = process.communicate(timeout=120)[1]
    assert (process.returncode, said.count("\n")) == (1, 1), said
    assert f"Lost the connection to the Dask scheduler at {address}" in said

    with python(*command, stderr=subprocess.PIPE) as process:
        said = process.communicate(timeout=120)[1]
    assert (process.returncode, said.count("\n")) == (2, 1), said


def test_a_worker_that_grows_once_is_not_taken_for_a_leaking_one():
    def grow(megabytes):
        time.sleep(1.1)  # loky looks once a second
        sys.modules["kept"] = b"x" * megabytes * 10**6
        return os.getpid()

    with new_executor(1) as executor:
        assert len({executor.submit(grow, size).result() for size in (0, 350, 0)}) == 1
