import hashlib
import http.server
import threading

import pandas as pd
import pytest
from oracles import rows

import jaxpop as jp


def test_downloads_are_checked_cached_and_explained(tmp_path, monkeypatch):
    content, requests = b"Day,Population\n0,5\n2,7\n", []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append(self.path)
            self.send_response(200), self.end_headers(), self.wfile.write(content)

    def point_at(name, digest):
        file = jp.datasets._File(
            "flies", name, f"http://127.0.0.1:{server.server_port}/{name}", digest
        )
        monkeypatch.setattr(jp.datasets, "_BLOWFLY", file)

    monkeypatch.setenv("JAXPOP_DATA", str(tmp_path / "mine"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr("pooch.os_cache", lambda name: tmp_path / "cache")
    digest = hashlib.sha256(content).hexdigest()
    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        point_at("good.csv", digest)
        assert (
            jp.datasets.blowflies().n_counts == jp.datasets.blowflies().n_counts == 2
            and len(requests) == 1
        )
        point_at("bad.csv", "0" * 64)
        with pytest.raises(jp.JaxpopError, match="SHA-256 was wrong"):
            jp.datasets.blowflies()
        server.shutdown()
    point_at("later.csv", digest)
    with pytest.raises(jp.JaxpopError, match="offline.*JAXPOP_DATA"):
        jp.datasets.blowflies()
    (tmp_path / "mine").mkdir(), (tmp_path / "mine" / "later.csv").write_bytes(content)
    assert jp.datasets.blowflies().n_counts == 2


def test_the_built_in_tables_match_their_sources(shared, published_data):
    pd.testing.assert_frame_equal(
        jp.datasets.cotton_intervals(), pd.read_csv(shared("cotton/published_intervals.csv"))
    )
    table = jp.read_counts(
        shared("cotton/lamesa.csv"), "Time", "Aphids", ["Water", "Nitrogen", "Block"]
    )
    assert rows(jp.datasets.lamesa()) == rows(table)
