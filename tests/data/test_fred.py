import http.server
import ssl
import threading
import urllib.error

import pytest

import jaxdiff as jd
from jaxdiff._data.reading import fred

TABLE = b"observation_date,DGS1\n2020-01-01,1.5\n2020-02-01,2.5\n"


@pytest.fixture
def server(monkeypatch, tmp_path):
    """Answers with each of `server.answers` in turn: a status and a body, or None to stall."""
    over = threading.Event()

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.server.paths.append(self.path)
            answer = self.server.answers.pop(0)
            if answer is None:
                over.wait()
                return
            self.send_response(answer[0])
            self.send_header("Content-Length", str(len(TABLE)))
            if len(answer) > 2:
                self.send_header("Retry-After", answer[2])
            self.end_headers()
            self.wfile.write(answer[1])

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as running:
        running.paths = []
        threading.Thread(target=running.serve_forever, args=(0.01,)).start()
        monkeypatch.setenv("JAXDIFF_FRED_URL", f"http://127.0.0.1:{running.server_port}/csv")
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
        monkeypatch.setenv("no_proxy", "*")
        monkeypatch.setattr(fred, "_PAUSES", (0, 0, 0))
        monkeypatch.setattr(fred, "_TIMEOUT", 0.5)
        yield running
        over.set()
        running.shutdown()


def test_it_retries_and_then_serves_from_the_cache(server):
    server.answers = [(503, b""), None, (200, TABLE)]
    assert list(jd.read("fred:dgs1")) == [1.5, 2.5]
    assert server.paths == ["/csv?id=DGS1"] * 3

    # Neither a page nor a download that is cut short may replace the copy.
    server.answers = [(200, b"<html>".ljust(len(TABLE))), (200, TABLE[:-3]), (500, b"")]
    with pytest.warns(jd.FitWarning, match="cached on"):
        assert list(jd.read("fred:DGS1")) == [1.5, 2.5]


@pytest.mark.parametrize(
    ("code", "answers", "words"),
    [("NOPE", [(404, b"")], "no such series"), ("DGS1", [(500, b"")] * 3, "by hand"),
     ("DGS1", [(403, b"")], "refused.*by hand"), ("DGS1", [(200, b"")] * 3, "empty"),
     ("DGS1", [(200, b"<html>".ljust(len(TABLE)))] * 3, "not CSV"),
     ("DGS1", [(429, b"", "3600")], "wait of 3600 seconds"),
     ("../x&y", [], "letters, digits")],
)  # fmt: skip
def test_failures_say_why(server, code, answers, words):
    server.answers = list(answers)
    with pytest.raises(jd.DataError, match=words):
        jd.read(f"fred:{code}")
    assert len(server.paths) == len(answers)


@pytest.mark.parametrize("status", [403, 404])
def test_the_copy_serves_on_any_failure(server, status):
    server.answers = [(200, TABLE), (status, b"")]
    jd.read("fred:DGS1")
    with pytest.warns(jd.FitWarning, match=f"{status}.*cached on"):
        assert list(jd.read("fred:DGS1")) == [1.5, 2.5]


def test_a_short_retry_after_is_honoured(server, monkeypatch):
    pauses, server.answers = [], [(429, b"", "7"), (200, TABLE)]
    monkeypatch.setattr(fred.time, "sleep", pauses.append)
    assert len(jd.read("fred:DGS1")) == 2
    assert max(pauses) == 7


def test_an_untrusted_certificate_is_named(server, monkeypatch):
    def refuse(*_, **__):
        error = ssl.SSLCertVerificationError()
        error.verify_message = "self-signed certificate"
        raise urllib.error.URLError(error)

    monkeypatch.setattr(fred.urllib.request, "urlopen", refuse)
    with pytest.raises(jd.DataError, match=r"certificate is not trusted.*by hand"):
        jd.read("fred:DGS1")
