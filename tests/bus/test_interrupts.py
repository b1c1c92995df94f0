"""Ctrl-C and SIGTERM, raised at chosen instants."""

import inspect
import signal
import subprocess
import sys
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext

import pytest

import testbed
from testbed import _interrupts
from testbed.bus import events, links, sockets, supervisor
from testbed.bus import nodes as bus_nodes
from testbed.control import rig, session
from testbed.errors import RadioError
from testbed.node import launch
from testbed.report.live.state import LiveState
from tests.bus.helpers import PERIOD, Radios, both, small_bench

BENCH = small_bench()
QUICK = {"symbols": 4096, "record": False}


def ctrl_c(*_):
    signal.raise_signal(signal.SIGINT)


@pytest.fixture
def page(monkeypatch):
    """The live page's state, fed with every event that is published."""
    state = LiveState()
    monkeypatch.setattr(
        events, "send", lambda _, frames: state.update(events.read_event(frames).event)
    )
    return state


@pytest.fixture
def radios(monkeypatch):
    """The simulated radios of whichever bench is opened next."""
    radios = Radios(BENCH)
    monkeypatch.setattr(launch, "simulated_radios", lambda bench: radios.__init__(bench) or radios)
    return radios


def told(page):
    state = page.as_json(None)
    return state["status"], state["fault"], [node["state"] for node in state["nodes"]]


@contextmanager
def at_each_line(module, call):
    """Call `call` with the number of each line of the module that this thread is about to run."""

    def trace(frame, event, argument):
        if frame.f_code.co_filename != module.__file__:
            return None
        if event == "line":
            call(frame.f_lineno)
        return trace

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        yield
    finally:
        sys.settrace(before)


def transmit_once(radios):
    with launch.open_nodes(BENCH, open_radio=radios) as nodes:
        nodes.configure(BENCH.plan)
        nodes.push(both())
        nodes.capture(["a"], PERIOD, words=False)


@pytest.mark.parametrize(
    "module", [sockets, links, supervisor, events, bus_nodes, launch], ids=lambda m: m.__name__
)
def test_ctrl_c_at_any_line_of_the_bus_ends_cleanly(module, page, caplog):
    lines, radios, threads = set(), Radios(BENCH), threading.active_count()
    with at_each_line(module, lines.add):
        transmit_once(radios)
    interrupted = 0
    for first in sorted(lines):
        sent = []

        def from_then_on(line, first=first, sent=sent):
            if sent or line == first:  # Every later line gets another Ctrl-C.
                sent.append(line)
                ctrl_c()

        radios.calls.clear()
        try:
            with _interrupts.deferred(), at_each_line(module, from_then_on):
                transmit_once(radios)
        except KeyboardInterrupt:
            interrupted += 1
        else:
            assert not sent, first  # Some lines run only when a reply is slow.
        status, fault, states = told(page)
        assert not radios.loud() and not fault and not caplog.text, first
        assert status in ("interrupted", "complete") and threading.active_count() <= threads, first
        assert states == ["muted"] * 2 or ("a", "configure") not in radios.calls, first
    assert interrupted > len(lines) / 2
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.parametrize("frame", range(1, 7))
@pytest.mark.parametrize("way", ["send", "receive"])
def test_ctrl_c_between_two_frames_leaves_the_nodes_muted_and_usable(way, frame, radios, page):
    source, first = inspect.getsourcelines(getattr(sockets, way))
    last_frame = {"send": "frames[-1]", "receive": "_HAS_MORE"}[way]
    between = first + next(index for index, text in enumerate(source) if last_frame in text)
    passes = []

    def between_frames(line):
        if line == between and (passes.append(line) or len(passes) == frame):
            ctrl_c()

    with launch.open_nodes(BENCH) as nodes:
        nodes.configure(BENCH.plan)
        with pytest.raises(KeyboardInterrupt), at_each_line(sockets, between_frames):
            nodes.push(both())
            nodes.push(both())
        nodes.mute()
        assert not radios.loud()
        nodes.push(both())
        assert nodes.capture(["a"], PERIOD, words=False)["a"].weights_number == nodes.number
    assert told(page) == ("complete", "", ["muted"] * 2)


def test_ctrl_c_does_not_wait_for_a_slow_capture(radios, monkeypatch):
    muting, main = threading.Event(), threading.main_thread().ident

    def slow():
        signal.pthread_kill(main, signal.SIGINT)
        waited.append(muting.wait(20))

    waited = []
    with launch.open_nodes(BENCH) as nodes:
        nodes.configure(BENCH.plan)
        nodes.push(both())
        radios.hooks |= {("a", "capture"): slow, ("a1", "mute"): muting.set}
        with pytest.raises(KeyboardInterrupt):
            nodes.capture(["a"], PERIOD, words=False)
        assert waited == [True] and not radios.loud()


def test_no_later_ctrl_c_cuts_a_mute_short(radios, page, monkeypatch, caplog):
    monkeypatch.setattr(_interrupts, "_REPEAT_S", -1.0)  # Every signal counts as an impatient one.
    with launch.open_nodes(BENCH) as nodes:
        nodes.configure(BENCH.plan)
        nodes.push(both())
        with pytest.raises(KeyboardInterrupt), at_each_line(links, ctrl_c):
            nodes.mute()
        assert not radios.loud() and told(page) == ("running", "", ["muted"] * 2)
    assert not caplog.text


@pytest.mark.parametrize("in_a_destructor", [False, True])
def test_ctrl_c_between_the_steps_of_a_session(in_a_destructor, radios, page, monkeypatch):
    """Python would discard a KeyboardInterrupt in a destructor, and the run would go on."""
    meanwhile = rig.Rig.meanwhile

    def interrupted(self, job):
        assert radios.loud()
        weakref.finalize(set(), ctrl_c) if in_a_destructor else ctrl_c()
        meanwhile(self, job)

    with testbed.Session("link", **QUICK) as opened:
        opened.push(opened.solve())
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(rig.Rig, "meanwhile", interrupted)
            opened.measure()
        assert not radios.loud() and told(page) == ("running", "", ["muted"] * 2)
        opened.push(opened.solve())
        assert opened.measure()["round"] == 1


@pytest.mark.parametrize("keyword", ["method", "progress"])
def test_a_users_own_code_is_interrupted_at_once(keyword, radios, page):
    went_on = []

    def own(argument):
        if argument != "Starting 2 simulated radios":
            ctrl_c()
            went_on.append(argument)

    with pytest.raises(KeyboardInterrupt):
        testbed.run("link", **QUICK, **{keyword: own})
    assert not went_on and not radios.loud()
    assert told(page) == ("interrupted", "", ["muted"] * 2)


def test_a_run_in_another_thread_is_stopped_through_its_progress_callback(radios, page):
    def progress(text):
        if text == "Measuring the downlink":
            raise KeyboardInterrupt

    with ThreadPoolExecutor(1) as thread:
        stopped = thread.submit(testbed.run, "link", progress=progress, **QUICK).exception()
    assert isinstance(stopped, KeyboardInterrupt) and not radios.loud()
    assert told(page) == ("interrupted", "", ["muted"] * 2)


def test_a_live_run_whose_mute_is_not_confirmed_does_not_pass_as_clean(
    radios, page, monkeypatch, caplog
):
    def progress(text):
        if text.startswith("Round 2"):
            radios.away.add("a1")
            ctrl_c()

    monkeypatch.setattr(session, "live_page", lambda: nullcontext("nowhere"))
    with pytest.raises(KeyboardInterrupt):
        testbed.run("link", live=True, progress=progress, **QUICK)
    status, fault, states = told(page)
    assert (status, states) == ("interrupted", ["muted", "unknown"])
    assert fault.startswith('Muting is not confirmed for "a1"') and fault in caplog.text


def test_a_waiting_interrupt_does_not_hide_an_error():
    with pytest.raises(KeyboardInterrupt) as stop, _interrupts.deferred():
        ctrl_c()
        raise RadioError("it is unplugged.")
    assert stop.value.__notes__ == ["it is unplugged."]


def test_an_impatient_ctrl_c_does_not_wait_for_a_checkpoint(monkeypatch):
    reached = []
    with pytest.raises(KeyboardInterrupt), _interrupts.deferred():
        ctrl_c()
        ctrl_c()
        reached.append("a quick repeat")
        monkeypatch.setattr(_interrupts, "_REPEAT_S", -1.0)
        ctrl_c()
        reached.append("a late repeat")
    assert reached == ["a quick repeat"]


def test_a_programs_own_handler_runs_for_each_signal_and_is_put_back():
    heard = []
    before = signal.signal(signal.SIGINT, handler := lambda number, _: heard.append(number))
    try:
        with _interrupts.deferred():
            ctrl_c()
            assert not heard
            _interrupts.checkpoint()
            ctrl_c()
        assert heard == [signal.SIGINT] * 2 and signal.getsignal(signal.SIGINT) is handler
    finally:
        signal.signal(signal.SIGINT, before)


def test_sigterm_still_ends_a_program_but_only_after_its_run_is_closed(tmp_path):
    program = (
        "import signal, testbed\n"
        "stop = lambda text: text == 'Solving' and signal.raise_signal(signal.SIGTERM)\n"
        "testbed.run('link', out='run', progress=stop)\n"
    )
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, capture_output=True, check=False
    )
    assert (done.returncode, done.stderr) == (-signal.SIGTERM, b"")
    assert testbed.open_run(tmp_path / "run").result["error"] == "interrupted"


def test_a_program_that_ends_first_stops_its_run_in_another_thread(tmp_path):
    program = (
        "import testbed, threading\n"
        "begun = threading.Event()\n"
        "note = lambda text: 'solving' in text and begun.set()\n"
        "keywords = {'out': 'run', 'rounds': 1000, 'progress': note}\n"
        "threading.Thread(target=testbed.run, args=['link'], kwargs=keywords).start()\n"
        "begun.wait()\n"
    )
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert done.stderr == "The program is ending, so its run is stopped.\n"
    assert testbed.open_run(tmp_path / "run").result["error"] == "interrupted"
