"""Downloads, from a server of our own on 127.0.0.1."""

import functools
import hashlib
import http.server
import threading

import pytest

import diffgames as dg

CONTENT = b"ID,TIRE\n1,3\n"


@pytest.fixture
def served(tmp_path, monkeypatch):
    """The file that stands for the tire dealers' on the server, and that server."""
    (file := tmp_path / "towns.csv").write_bytes(CONTENT)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    server = http.server.HTTPServer(("127.0.0.1", 0), handler)
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    entry = dg.datasets._File("tires/towns.csv", file.name, hashlib.sha256(CONTENT).hexdigest())
    monkeypatch.setitem(dg.datasets._FILES, "tire_dealers", entry)
    monkeypatch.setattr(dg.datasets, "HOST", f"http://127.0.0.1:{server.server_port}")
    monkeypatch.setenv("DIFFGAMES_DATA", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv("DIFFGAMES_REFERENCE", raising=False)
    yield file
    server.shutdown()
    server.server_close()


def test_a_file_is_fetched_once(served):
    assert dg.datasets.tire_dealers().TIRE.tolist() == [3]
    served.unlink()
    assert dg.datasets.tire_dealers().TIRE.tolist() == [3]


def test_other_bytes_are_refused_and_not_kept(served):
    served.write_bytes(CONTENT + b"2,5\n")
    with pytest.raises(dg.DataError, match="not the published file"):
        dg.datasets.tire_dealers()
    assert not list((served.parent / "cache").rglob("*.csv"))


def test_a_failed_download_says_what_to_fetch_and_where_to_put_it(served):
    served.unlink()
    with pytest.raises(dg.DataError, match=r"Download http://127.*towns\.csv") as failure:
        dg.datasets.tire_dealers()
    place = served.parent / "cache/tires/towns.csv"
    assert str(place) in str(failure.value)
    place.write_bytes(CONTENT)
    assert dg.datasets.tire_dealers().TIRE.tolist() == [3]


def test_a_reference_folder_overrides_the_download(served, monkeypatch):
    monkeypatch.setenv("DIFFGAMES_REFERENCE", str(served.parent))
    with pytest.raises(dg.DataError, match="unset it"):
        dg.datasets.tire_dealers()


def test_the_villages_links_are_the_same_however_they_are_listed(reference, tmp_path, monkeypatch):
    links, households = dg.datasets.village_links(), dg.datasets.villages()
    pairs = [*links.to_numpy(), *links.to_numpy()[:, ::-1], (1001, 99999)]
    monkeypatch.setattr(dg.datasets, "villages", lambda: households)
    monkeypatch.setattr(dg.datasets, "_path", lambda _: tmp_path / "edges")
    (tmp_path / "edges").write_text("".join(f"{a}  {b}\n" for a, b in pairs))
    assert dg.datasets.village_links().equals(links) and len(links) == 40151
    (tmp_path / "edges").write_text("1001 1002")
    with pytest.raises(dg.DataError, match="not hold the published links"):
        dg.datasets.village_links()
