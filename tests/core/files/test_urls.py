"""Files on a plain web server, and the secrets in their URLs."""

import base64
import http.server
import threading
import zipfile

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from hplug_core import InputError
from hplug_core.urls import shown, without_secrets

LOGIN = "me:MADEUPPASS"


@pytest.fixture
def serve():
    """Serve bytes with no length, no ranges and no HEAD. /private asks for the secrets."""
    pytest.importorskip("aiohttp")
    pytest.importorskip("fsspec")
    files = {}

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            path, _, query = self.path.partition("?")
            login = base64.b64decode(self.headers.get("Authorization", "").removeprefix("Basic "))
            if path == "/private" and (login.decode(), query) != (LOGIN, "sig=MADEUPTOKEN"):
                self.send_error(403)
            elif path not in files:
                self.send_error(404)
            else:
                self.send_response(200)
                if path == "/cut":
                    self.send_header("Content-Length", 10**6)
                self.end_headers()
                self.wfile.write(files[path])

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()

        def serve(path, content):
            files[path] = content
            return f"http://{LOGIN}@127.0.0.1:{server.server_port}{path}?sig=MADEUPTOKEN"

        yield serve
        server.shutdown()


def test_a_plain_server_is_read(serve, load, wide):
    for content in (wide.to_csv().encode(), wide.to_parquet()):
        assert_frame_equal(load(serve("/private", content)), wide)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [("PASS", "WORD", "403"), ("private", "absent", "no such file"), ("private", "cut", "reached")],
)
def test_a_failed_download_is_named_without_its_secrets(serve, load, old, new, message):
    serve("/cut", b"time,A\n")
    with pytest.raises(InputError, match=message) as failure:
        load(serve("/private", b"").replace(old, new))
    assert "MADEUP" not in str(failure.value)


def test_no_output_holds_a_secret(serve, hplug, write, tmp_path):
    times = pd.date_range("2024-01-01", periods=24 * 42, freq="h", name="time")
    frame = pd.DataFrame(np.random.default_rng(0).normal(50, 5, (len(times), 2)), times, ["A", "B"])
    url = serve("/private", frame.assign(remark="fine").to_csv().encode())
    other = serve("/other", frame.to_parquet())
    models = '[[features]]\nuse = "ar"\n[aggregator]\nuse = "none"\n'
    study, out = write(f'[data]\nload = "{url}"\n{models}', "study.toml"), tmp_path / "out"
    for command in (
        ["inspect", url],
        ["backtest", study, "--out", out / "backtest"],
        ["compare", study, "--vary", f"data.load={url},{other}", "--out", out / "compare"],
        ["fit", study, "--state", out / "state.hplug"],
        [
            "forecast",
            url,
            "--set",
            "features=ar",
            "--set",
            "aggregator=none",
            "--out",
            out / "f.csv",
        ],
        ["init", url, "--out", out / "drafted.toml"],
    ):
        code, *printed = hplug(*command)
        assert not code, printed
        assert "MADEUP" not in "".join(printed)
    assert 'load = "${HPLUG_URL}"' in (out / "drafted.toml").read_text()
    with zipfile.ZipFile(out / "state.hplug") as state:
        state.extractall(out / "state")
    assert not [path for path in out.rglob("*.*") if b"MADEUP" in path.read_bytes()]


@pytest.mark.parametrize(
    ("url", "expected"),
    [
        ("https://TOKEN@host/a.csv", "https://***@host/a.csv"),
        ("db://me:p/a?s#s@w@host:1/base#load", "db://***@host:1/base#load"),
        ("db://me:two words@host/base?key=a b#load", "db://***@host/base?***#load"),
        ("http://host:80/a.csv?mail=a@b.c&key=TOKEN", "http://host:80/a.csv?***"),
        ("http://host/a.csv?TOKEN", "http://host/a.csv?***"),
        ("zip://a.csv::ftp://me:pw@host/a.zip", "zip://a.csv::ftp://***@host/a.zip"),
        ("s3://bucket/my load/part-?.parquet", "s3://bucket/my load/part-?.parquet"),
    ],
)
def test_a_url_is_shown_without_its_secrets(url, expected):
    assert shown({"load": [url]}) == {"load": [expected]}


def test_a_key_from_the_environment_is_hidden_in_a_path(serve, load, monkeypatch):
    monkeypatch.setenv("API_KEY", "MADEUP-0123456789")
    with pytest.raises(InputError, match=r"/\*\*\*/absent") as failure:
        load(serve("/private", b"").replace("private", "${API_KEY}/absent"))
    assert "MADEUP" not in str(failure.value)


def test_a_message_keeps_its_words():
    text = 'http://me:pw@host/a?k=v: is "http:/host/b?k=v" wrong? See C:/a@b.'
    assert (
        without_secrets(text) == 'http://***@host/a?***: is "http:/host/b?***" wrong? See C:/a@b.'
    )
    assert without_secrets("bad key open sesame", "db://me:open%20sesame@host") == "bad key ***"
