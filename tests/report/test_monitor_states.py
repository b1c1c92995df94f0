"""What the page and the terminal say when a run ends, fails, goes missing or is followed."""

import os
import threading
from contextlib import closing

import pytest

from testbed.bus.events import RunKilled, follow
from testbed.errors import InfeasibleError, RadioError
from testbed.model.events import EndEvent, FaultEvent, Snapshot
from testbed.node import launch
from testbed.report.live import state as live_state
from testbed.report.live.server import serving
from testbed.report.monitor import View, show_live
from tests.bus.helpers import Radios, both, small_bench
from tests.report.test_live_page import browser, shows, text  # noqa: F401

BENCH = small_bench(name="states")
MUTED = Snapshot(run="one", bench="states", nodes={"a": {"state": "muted"}})


def test_the_page_through_a_failure_another_run_and_the_loss_of_its_server(browser):  # noqa: F811
    with serving(BENCH, os.getpid()) as url:
        browser.get(url)
        with pytest.raises(InfeasibleError), launch.open_nodes(BENCH) as nodes:
            shows(browser, "#air", "Radios: unknown")  # Nothing has configured them yet.
            nodes.configure(BENCH.plan)
            nodes.push(both())
            shows(browser, "#air", "2 ON AIR")
            raise InfeasibleError("40 dB is out of reach.")
        shows(browser, "#status", "ended in an error")
        assert text(browser, "#fault") == "40 dB is out of reach."
        assert (text(browser, "#air"), text(browser, "#notice")) == ("All muted", "")
        with launch.open_nodes(BENCH):
            shows(browser, "#notice", "Another run started at .* The one before failed: 40 dB")
            assert text(browser, "#fault") == ""
        shows(browser, "#air", "All muted")
    shows(browser, "#air", "Radios: unknown")
    assert "muted" not in text(browser, "#nodes")
    assert "were muted when this run ended" in text(browser, "#notice")


def test_a_monitor_learns_why_the_nodes_did_not_start(monkeypatch):
    joined, heard = threading.Event(), []

    def watch():
        with closing(follow(BENCH, os.getpid(), 20, print)) as events:
            for received in events:
                heard.append(received)
                if len(heard) == 2:  # It has subscribed, and has heard nothing twice.
                    joined.set()

    def unreachable(bench):
        monitor.start()
        assert joined.wait(20)
        raise RadioError('radio "a" cannot be reached.')

    monitor = threading.Thread(target=watch)
    monkeypatch.setattr(launch, "simulated_radios", unreachable)
    with pytest.raises(RadioError), launch.open_nodes(BENCH):
        pass
    monitor.join()
    view = View()
    for received in filter(None, heard):
        view.update(received.event)
    assert (view.run.status, view.run.fault) == ("failed", 'radio "a" cannot be reached.')
    assert {node.state for node in view.run.nodes.values()} == {"unknown"}


def test_a_radio_that_refused_its_mute_is_not_shown_as_muted():
    radios, view = Radios(BENCH), View()
    with closing(follow(BENCH, os.getpid(), 20, print)) as events:
        with pytest.raises(RadioError), launch.open_nodes(BENCH, open_radio=radios) as nodes:
            next(filter(None, events))
            nodes.configure(BENCH.plan)
            nodes.push(both())
            radios.away.add("a1")
            nodes.mute()
        for received in filter(None, events):
            view.update(received.event)
    assert radios.loud() == {"a1"}
    assert [node.state for node in view.run.nodes.values()] == ["muted", "unknown"]


def test_the_terminal_does_not_vouch_for_a_run_that_is_killed(capsys):
    def killed():
        yield MUTED
        raise RunKilled("the run was killed.")

    with pytest.raises(RunKilled):
        show_live(killed(), View())
    said = capsys.readouterr().out
    assert "unknown" in said and "muted" not in said


def test_the_terminal_does_not_vouch_for_a_run_that_is_silent(capsys, monkeypatch):
    monkeypatch.setattr(live_state, "_QUIET_S", -1.0)
    show_live([MUTED, None, None], View())
    said = capsys.readouterr().out
    assert said.count("Nothing heard") == 1 and "unknown" in said and "muted" not in said


def test_the_terminal_gives_the_reason_for_a_failure_and_announces_the_next_run(capsys):
    view, fault = View(), FaultEvent(run="one", text="The disk is full.")
    show_live([MUTED, fault, EndEvent(run="one", status="failed")], view)
    assert "failed\nThe disk is full." in capsys.readouterr().out
    show_live([None], view)
    assert capsys.readouterr().out == ""
    show_live([Snapshot(run="two", bench="states"), EndEvent(run="two", status="complete")], view)
    said = capsys.readouterr().out
    assert "Another run started" in said and said.endswith("complete\n")
