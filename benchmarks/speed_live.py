"""A run with the live page open in a browser on the same host, against the same run unwatched."""

import numpy as np

import testbed
from benchmarks.timing import Figure
from testbed.control.live_page import live_page
from tests.browser import chromium

ROUNDS, SETTLING, REPEATS = 50, 10, 5


def _round_s():
    result = testbed.run("lab", modulation="qpsk", rounds=ROUNDS, record=False)
    return np.diff([record["time_s"] for record in result["rounds"][SETTLING:]]).mean()


def measure() -> list[Figure]:
    if (browser := chromium()) is None:
        raise SystemExit("This part needs chromium: run `make chromium`.")
    watched_s, alone_s = [], []
    with browser:
        for _ in range(REPEATS):
            with live_page() as url:
                browser.get(url)
                watched_s.append(_round_s())
                assert "round" in browser.find_element("css selector", "#uplink .summary").text
                browser.get("about:blank")
            alone_s.append(_round_s())
    work = "a round of lab with the live page open"
    return [Figure(work, "no page", min(watched_s), min(alone_s), at_most=1.05)]
