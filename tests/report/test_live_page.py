"""The live page: its server, and what a real browser shows."""

import json
import os
import re
import signal
import socket
import subprocess
import sys
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from urllib.parse import urlsplit

import psutil
import pytest
from selenium.webdriver.support.wait import WebDriverWait

import testbed
from testbed.bench.templates import template
from testbed.model.events import RoundEvent
from testbed.report.live.server import serving
from testbed.report.live.state import HISTORY, LiveState
from tests.browser import chromium
from tests.bus.helpers import small_bench
from tests.trials import edited

NAME = "<img src=x>"


@pytest.fixture
def browser():
    if (driver := chromium()) is None:
        stop = pytest.fail if os.environ.get("TESTBED_REFERENCE_DATA") else pytest.skip
        stop("THE LIVE PAGE IS NOT TESTED: run `make chromium`")
    with driver:
        yield driver


@contextmanager
def started(folder, *arguments, stream="stderr"):
    """Yield a command's process, and the address that it prints first."""
    command = [sys.executable, "-m", "testbed", *arguments]
    pipes = {"stdout": subprocess.DEVNULL, stream: subprocess.PIPE}
    with subprocess.Popen(command, cwd=folder, text=True, **pipes) as process:
        try:
            yield process, re.search(r"http://[\d.:]+/", getattr(process, stream).readline())[0]
        finally:
            process.kill()


def text(browser, selector):
    return browser.execute_script(
        "return document.querySelector(arguments[0])?.textContent ?? ''", selector
    )


def shows(browser, selector, pattern):
    return WebDriverWait(browser, 90, 0.1).until(
        lambda _: re.search(pattern, text(browser, selector))
    )


def drawn(browser):
    """The number of points in each of the plots' data sources."""
    return browser.execute_script("""
        return Bokeh.index.roots.flatMap((view) => view.model.renderers ?? [])
            .map((renderer) => renderer.data_source).filter(Boolean)
            .map((model) => (model.data.ys ?? model.data.y).flat().length);
    """)


def get(url, path, host=None, method="GET"):
    with closing(HTTPConnection(urlsplit(url).netloc, timeout=20)) as connection:
        connection.request(method, path, headers={"Host": host} if host else {})
        reply = connection.getresponse()
        return reply.status, reply.read()


def test_the_page_follows_a_live_run_until_it_is_stopped(browser, tmp_path):
    bench = template("pluto").replace('name = "a1"', f'name = "{NAME}"')
    (tmp_path / "bench.toml").write_text(bench)
    with started(tmp_path, "run", "bench.toml", "--live", "--out", "run") as (run, url):
        browser.get(url)
        first = int(shows(browser, "#uplink .summary", r"round (\d+)")[1])
        before = drawn(browser)
        shows(browser, "#air", "ON AIR")
        later = "|".join(map(str, range(first + 3, first + 200)))
        shows(browser, "#downlink .summary", f"round ({later}) ")
        assert min(before) > 0 and sum(drawn(browser)) > sum(before)
        assert float(text(browser, "#uplink .users b")) == pytest.approx(5, abs=0.5)
        assert NAME in text(browser, "#uplink .users") and NAME in text(browser, "#channel")
        assert not browser.find_elements("tag name", "img")
        loaded = browser.execute_script("return performance.getEntriesByType('resource')")
        assert loaded and all(each["name"].startswith(url) for each in loaded)
        assert browser.get_log("browser") == []

        stored = sorted((tmp_path / "run").rglob("*.sigmf-*"))
        children = psutil.Process(run.pid).children()
        run.send_signal(signal.SIGINT)
        shows(browser, "#status", "has ended")
        shows(browser, "#notice", "radios were muted when this run ended")
        assert "Traceback" not in run.communicate(timeout=90)[1] and run.returncode == 0
    assert children and not psutil.wait_procs(children, 20)[1]
    assert stored and sorted((tmp_path / "run").rglob("*.sigmf-*")) == stored
    result = json.loads((tmp_path / "run" / "result.json").read_text())
    assert (result["status"], result["rounds_done"]) == ("complete", 1)


def test_the_monitor_says_when_a_run_is_killed_and_when_it_is_gone_itself(browser, tmp_path):
    (tmp_path / "bench.toml").write_text(template("link").replace('"link"', '"watched"', 1))
    command = [sys.executable, "-m", "testbed", "run", "bench.toml", "--rounds", "2000"]
    with started(tmp_path, "monitor", "bench.toml", "--web", stream="stdout") as (monitor, url):
        browser.get(url)
        shows(browser, "#status", "Waiting for a run")
        with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL) as run:
            try:
                shows(browser, "#uplink .summary", "round")
            finally:
                run.kill()
        shows(browser, "#status", "connection to the run is lost")
        assert text(browser, "#air") == "Radios: unknown"
        monitor.kill()
        shows(browser, "#status", "^The connection is lost")


def test_it_answers_only_its_own_name_and_only_with_its_own_files():
    with serving(small_bench(name="unwatched"), None) as url:
        assert urlsplit(url).hostname == "127.0.0.1"
        assert json.loads(get(url, "/state")[1])["status"] == "waiting"
        assert get(url, "/", f"localhost:{urlsplit(url).port}")[0] == 200
        for path in "/", "/state", "/page.js":
            assert get(url, path, "rebound.example")[0] == 403
        assert get(url, "/state", method="POST")[0] == 405
        assert get(url, "/server.py")[0] == get(url, "/../state.py")[0] == 404
        with pytest.raises(testbed.InputError, match="--port"):
            serving(None, None, urlsplit(url).port).__enter__()


def test_a_browser_that_stalls_holds_up_nobody():
    with serving(small_bench(name="unwatched"), None) as url, socket.socket() as stalled:
        stalled.connect(("127.0.0.1", urlsplit(url).port))
        stalled.sendall(b"GET /bokeh.min.js HTTP/1.1\r\nHost: localhost\r\n\r\n" * 50)
        assert get(url, "/state")[0] == 200


def test_the_history_is_bounded_and_is_sent_only_when_it_changes():
    state = LiveState()
    for number in range(1, 2 * HISTORY + 1):
        way = {"users": [{"name": "a1", "target_db": 5, "measured_db": 4 if number % 2 else None}]}
        state.update(RoundEvent(run="r", round=number, rounds=1, uplink=way, downlink=way))
    shown = state.as_json(None)
    assert len(shown["history"]) == HISTORY
    assert [point["uplink"] for point in shown["history"][-2:]] == [[-1], [None]]
    assert "history" not in state.as_json(shown["edition"])


def test_with_rounds_a_live_run_ends_by_itself(capfd):
    bench = edited("pluto", distributed={"steps": 3, "downlink_steps": 2})
    result = testbed.run(bench, live=True, rounds=2, method="distributed", record=False)
    assert result["rounds_done"] == 2 and result["modulation"] == "qpsk"
    assert "Live page: http://127.0.0.1:" in capfd.readouterr().err
