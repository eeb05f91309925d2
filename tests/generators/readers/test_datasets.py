"""Downloads come from a server on loopback. No test knows the makers' addresses."""

import hashlib
import io
import threading
import zipfile
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pooch
import pytest

from generators import DATA_SETS, DispatchFiles, InputError, fetch
from generators.power import load_system
from generators.readers.datasets import DataSet

DAYS = {f"top/model/load_annual/load_annual_D{day}.txt": f"{day}\n" for day in range(1, 366)}
DIGEST = hashlib.sha256("".join(DAYS.values()).encode()).hexdigest()


def archive(members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as file:
        for name, text in members.items():
            file.writestr(name, text)
    return content.getvalue()


@pytest.fixture
def server(tmp_path, monkeypatch):
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            server.requests += 1
            body = server.files.get(self.path, b"")
            self.send_response(200 if body else 404)
            self.send_header("Content-Length", str(len(body) + server.withheld))
            self.end_headers()
            self.wfile.write(body)

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests = server.withheld = 0
        server.files = {"/a.zip": archive(DAYS | {"top/other.txt": "x"}), "/in/b.csv": b"1,2\n"}
        source = f"http://127.0.0.1:{server.server_port}"
        digests = {"b.csv": hashlib.sha256(b"1,2\n").hexdigest()}
        zipped = DataSet("zipped", source, ("a.zip",), {"load_annual": DIGEST}, "top/model")
        monkeypatch.setitem(DATA_SETS, "zipped", zipped)
        monkeypatch.setitem(DATA_SETS, "plain", DataSet("plain", source, ("in/b.csv",), digests))
        monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache")
        monkeypatch.setenv("DIFFAPQP_DATA", str(tmp_path / "own"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize(
    ("name", "file"), [("zipped", "load_annual/load_annual_D9.txt"), ("plain", "b.csv")]
)
def test_one_download_with_a_progress_bar_and_another_if_the_cache_rots(server, capsys, name, file):
    folder = fetch(name)
    content = (folder / file).read_text()
    assert (fetch(name), server.requests, len(list(folder.iterdir()))) == (folder, 1, 1)
    assert "100%" in capsys.readouterr().err
    (folder / file).write_text("0\n")
    assert ((fetch(name) / file).read_text(), server.requests) == (content, 2)


@pytest.mark.parametrize("fault", ["absent", "cut off", "no archive", "altered", "a day short"])
def test_a_bad_download_leaves_nothing_and_says_where_to_put_a_copy(server, tmp_path, fault):
    first = next(iter(DAYS))
    server.withheld = 100 * (fault == "cut off")
    server.files["/a.zip"] = {
        "absent": b"",
        "no archive": b"<html>Sign in</html>",
        "altered": archive(DAYS | {first: "7\n"}),
        "a day short": archive({name: DAYS[name] for name in DAYS if name != first}),
    }.get(fault, archive(DAYS))
    with pytest.raises(InputError, match=r"Put a copy of load_annual in .*own/zipped"):
        fetch("zipped")
    assert [path for path in (tmp_path / "cache").iterdir() if path.suffix != ".lock"] == []


def test_the_users_copy_comes_first_and_is_checked(server, tmp_path):
    (own := tmp_path / "own/plain").mkdir(parents=True)
    (own / "b.csv").write_text("1,2\n")
    assert fetch("plain") == own
    (own / "b.csv").write_text("1,")
    with pytest.raises(InputError, match=r"b\.csv is damaged"):
        fetch("plain")
    assert (server.requests, (own / "b.csv").read_text()) == (0, "1,")


def test_each_texas_site_has_one_series_at_its_own_peak(shared_data, monkeypatch):
    monkeypatch.setenv("DIFFAPQP_DATA", str(shared_data))
    monkeypatch.setitem(DATA_SETS, "tx123bt", replace(DATA_SETS["tx123bt"], downloads=()))
    system = load_system(DispatchFiles(data="tx123bt"), 404)
    assert (system.n_days, system.times[0].year, system.synthetic) == (365, 2019, False)
    assert [len(buses) for buses in system.grid.buses.values()] == [99, 10, 10]
    assert 100 * system.load.max(axis=0).sum() == pytest.approx(4242)
    assert 100 * system.wind.max(axis=0) == pytest.approx(4242 / 40)
    for kind, first in (("load", np.s_[:, 0]), ("solar", 0), ("wind", 0)):
        day = np.loadtxt(shared_data / f"tx123bt/{kind}_annual/{kind}_annual_D100.txt")[first]
        ours = getattr(system, kind)[system.day(99, 24), 0]
        assert ours / ours.max() == pytest.approx(day / day.max())
