"""Downloads, against a server of our own on loopback."""

import bz2
import socket
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pytest
from omegaconf import OmegaConf

from sqnx.data import downloads, fetch

ROWS = b"+1 1:1 3:1\n-1 2:1\n+1 1:2\n-1 2:2\n"


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requested.append(self.path)
        status, length, body = self.server.reply(bz2.compress(ROWS) if self.path.endswith("bz2") else ROWS)
        self.send_response(status)
        if length is not None:
            self.send_header("Content-Length", str(length))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


def whole(body):
    return 200, len(body), body


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requested, server.reply = [], whole
        monkeypatch.setattr(downloads, "COLLECTION", f"http://127.0.0.1:{server.server_port}")
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        yield server
        server.shutdown()
        thread.join()


@pytest.mark.parametrize("name", ["a9a", "ijcnn1"])
def test_a_set_is_downloaded_once(server, tmp_path, name):
    for _ in range(2):
        data = fetch(name, cache=tmp_path)
        assert data.X.shape == data.X_test.shape == (4, 3)
    assert server.requested == [f"/{file}" for file in downloads.SETS[name]]


def test_a_held_out_share_takes_the_place_of_the_test_file(server, tmp_path):
    assert fetch("a9a", cache=tmp_path, test_fraction=0.5).X_test.shape == (2, 3)
    assert server.requested == ["/binary/a9a"]


@pytest.mark.parametrize(
    ("name", "reply", "cause"),
    [
        ("heart", lambda body: (200, len(body), body[:11]), "broke off after 11 of"),
        ("heart", lambda body: (200, None, body[:-2]), "broke off within a line"),
        ("rcv1", lambda body: (200, None, body[:-9]), "cut short"),
        ("heart", lambda _: whole(b"<html> Please log in </html>\n"), "other than LIBSVM"),
        ("heart", lambda _: (404, 0, b""), "Not Found"),
    ],
)
def test_a_bad_transfer_leaves_nothing_behind(server, tmp_path, name, reply, cause):
    server.reply = reply
    with pytest.raises(OSError, match=cause):
        fetch(name, cache=tmp_path)
    assert not list((tmp_path / "binary").iterdir())
    server.reply = whole
    assert len(fetch(name, cache=tmp_path).y) == 4


def test_offline_the_message_says_where_to_put_the_file(server, tmp_path):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        mirror = f"http://127.0.0.1:{deaf.getsockname()[1]}/"
        with pytest.raises(OSError, match=f"could not download {mirror}binary/heart_scale") as error:
            fetch("heart", cache=tmp_path, mirror=mirror)
        Path(str(error.value).partition("put the file at ")[2]).write_bytes(ROWS)
        assert len(fetch("heart", cache=tmp_path, mirror=mirror).y) == 4


def test_an_unknown_name_lists_the_known(server):
    with pytest.raises(ValueError, match="one of a9a, w8a"):
        fetch("a10a")


def test_each_shorthand_config_names_its_set():
    configs = (Path(__file__).parents[2] / "conf" / "data").glob("*.yaml")
    names = {path.stem: name for path in configs if (name := OmegaConf.load(path).get("name"))}
    assert "a9a" in names
    assert all(stem == name and name in downloads.SETS for stem, name in names.items())
