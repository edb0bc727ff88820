"""Downloads, against a server on loopback."""

import hashlib
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pandas as pd
import pytest

from pypsa_prosumer import InputError
from pypsa_prosumer.networks._nem14 import fetch

TABLES = ["demand.csv", "rooftop_pv.csv", "utility_pv.csv", "wind.csv"]
POLYGONS = ",".join(str(number / 100) for number in range(3, 44))
MADE_UP = {
    "demand": "#Date Time NSW1 QLD1 SA1 SNOWY1 TAS1 VIC1\n"
    "2010/01/01 00:30:00 10 20 30 0 40 50\n2010/01/01 01:00:00 12 22 32 0 42 52\n"
    "2010/01/01 01:30:00 14 24 34 0 44 54\n2010/01/01 02:00:00 15 25 35 0 45 55\n",
    "wind": f"# wind\n-0.01,0,{POLYGONS}\n0.5,0,{POLYGONS}\n",
    "utility_pv": f"# PV\n0,0,{POLYGONS}\n0,0,{POLYGONS}\n",
    "rooftop_pv": "# cities\n0,0,0,0,0\n0.1,0.2,0.3,0.4,0.5\n",
}


def address(original):
    return f"/{original.commit}/data/{original.name}"


@pytest.fixture(autouse=True)
def server(monkeypatch):
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            server.asked.append(self.path)
            body = server.files.get(self.path)
            self.send_response(404 if body is None else 200)
            self.send_header("Content-Length", str(len(body or b"") + server.withheld))
            self.end_headers()
            self.wfile.write(body or b"")

        def log_message(self, *args):
            pass

    server = HTTPServer(("127.0.0.1", 0), Handler)
    server.files, server.asked, server.withheld = {}, [], 0
    server.url = f"http://127.0.0.1:{server.server_port}"
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("PROSUMER_TRACES_URL", server.url)
    monkeypatch.setattr(fetch, "_BASE_URL", server.url + "/default")
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    yield server
    server.shutdown()
    server.server_close()


@pytest.fixture
def made_up(server, monkeypatch):
    for table, text in MADE_UP.items():
        original = fetch.ORIGINALS[table]._replace(sha256=hashlib.sha256(text.encode()).hexdigest())
        monkeypatch.setitem(fetch.ORIGINALS, table, original)
        server.files[address(original)] = text.encode()
    return server


def files_in(folder):
    return sorted(path.name for path in folder.rglob("*") if path.is_file())


def test_builds_the_tables(made_up, tmp_path):
    folder = fetch.fetch_traces(tmp_path / "new" / "traces")
    demand, roofs, solar, wind = (pd.read_csv(folder / name, index_col=0) for name in TABLES)
    assert demand.index.tolist() == ["2010-01-01 00:00:00", "2010-01-01 01:00:00"]
    assert demand.iloc[0].to_dict() == {"QLD": 21, "NSW": 11, "VIC": 51, "SA": 31, "TAS": 41}
    assert roofs.iloc[1].to_dict() == {"QLD": 0.3, "NSW": 0.2, "VIC": 0.1, "SA": 0.5, "ACT": 0.4}
    assert wind["QLD_01"].tolist() == [0, 0.5]
    assert "QLD_02" not in wind
    assert solar.iloc[0][["SA_12", "NSW_24", "TAS_43"]].tolist() == [0.12, 0.24, 0.43]
    assert "AEMO" in (folder / "SOURCES.txt").read_text()


def test_argument_comes_before_the_environment(made_up, tmp_path, monkeypatch):
    monkeypatch.setenv("PROSUMER_TRACES_URL", made_up.url + "/elsewhere")
    fetch.fetch_traces(tmp_path, base_url=made_up.url + "/", progress=False)
    assert sorted(made_up.asked) == sorted(made_up.files)


def test_resumes_after_a_failure_and_then_needs_no_server(made_up, tmp_path):
    last = address(fetch.ORIGINALS["rooftop_pv"])
    body = made_up.files.pop(last)
    with pytest.raises(InputError, match=r"sam-pv.csv \(HTTP 404\)"):
        fetch.fetch_traces(tmp_path)
    assert not list(tmp_path.glob("*.csv"))
    made_up.files, made_up.asked = {last: body}, []
    fetch.fetch_traces(tmp_path)
    fetch.fetch_traces(tmp_path)
    assert made_up.asked == [last]
    assert sorted(path.name for path in tmp_path.glob("*.csv")) == TABLES


def test_wrong_hash_keeps_nothing(made_up, tmp_path):
    made_up.files[address(fetch.ORIGINALS["demand"])] = b"<html>Please log in</html>"
    with pytest.raises(InputError, match="demand2010.data does not have the SHA-256"):
        fetch.fetch_traces(tmp_path)
    assert files_in(tmp_path) == []


def test_broken_connection_keeps_nothing(made_up, tmp_path):
    made_up.withheld = 100
    with pytest.raises(InputError, match="Cannot download .*demand2010.data"):
        fetch.fetch_traces(tmp_path)
    assert files_in(tmp_path) == []


@pytest.mark.parametrize("name", ["wind.csv", "original/wind2010.csv"])
def test_never_overwrites_a_file_of_the_users(made_up, tmp_path, name):
    (tmp_path / "original").mkdir()
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match=name.split("/")[-1]):
        fetch.fetch_traces(tmp_path)
    assert (tmp_path / name).read_text() == "mine"
    assert not (tmp_path / "demand.csv").exists()


def test_bad_arguments(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="Cannot write the traces"):
        fetch.fetch_traces(tmp_path / "file")
    with pytest.raises(InputError, match="starts with https://"):
        fetch.fetch_traces(tmp_path, base_url="127.0.0.1")


def test_real_originals_give_the_reference_tables(server, reference_data, tmp_path):
    real = reference_data / "nem2010"
    for original in fetch.ORIGINALS.values():
        server.files[address(original)] = (real / "original" / original.name).read_bytes()
    fetch.fetch_traces(tmp_path)
    assert [n for n in TABLES if (tmp_path / n).read_bytes() != (real / n).read_bytes()] == []
