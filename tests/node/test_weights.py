"""The controller's side, on simulated radios in threads."""

import gc
import os
import threading
from dataclasses import replace

import numpy as np
import pytest

from testbed.bus import messages as m
from testbed.bus.wire import decode
from testbed.dsp.chain import SignalPlan, receive_streams
from testbed.dsp.converters import Converter
from testbed.dsp.waveform import Waveforms
from testbed.errors import BusError, RadioError
from testbed.node.launch import open_nodes
from tests.bus.helpers import PERIOD, Radios, both, quiet, sending, small_bench, uplink

BENCH = small_bench()


@pytest.fixture
def radios():
    return Radios(BENCH)


@pytest.fixture
def nodes(radios):
    with open_nodes(BENCH, open_radio=radios) as nodes:
        nodes.configure(BENCH.plan)
        yield nodes
    assert not radios.loud()


def test_a_capture_is_the_signal_path_on_its_own_words(nodes):
    weights = uplink()
    weights["a"] = replace(quiet(2), converter=Converter(3), combiners=np.array([[0.3], [0.1j]]))
    numbers = [nodes.push(weights), nodes.push(weights)]
    capture = nodes.capture(["a"], PERIOD, words=True)["a"]
    assert (numbers, capture.weights_number) == ([1, 2], 2)
    replayed = receive_streams(BENCH.plan, weights["a"], capture.words, PERIOD)
    np.testing.assert_array_equal(capture.streams, replayed)
    assert nodes.settings["a1"].tx_gain_db == (-20.0,)
    assert nodes.info["a"].channels == 2
    assert nodes.capture(["a"], PERIOD, words=False)["a"].words is None


def test_a_seed_repeats():
    def streams():
        with open_nodes(BENCH) as nodes:
            nodes.configure(BENCH.plan)
            nodes.push(both())
            return [c.streams for c in nodes.capture(["a", "a1"], PERIOD, words=False).values()]

    for first, second in zip(streams(), streams(), strict=True):
        np.testing.assert_array_equal(first, second)


@pytest.mark.parametrize(
    ("changes", "why"),
    [
        ({"precoders": np.array([[np.nan]])}, "not finite"),
        ({"precoders": np.array([[1e30]])}, "not finite"),
        ({"combiners": np.array([[np.inf]])}, "not finite"),
        ({"tx_gain_db": (np.nan,)}, "finite"),
        ({"precoders": np.full((2, 1), 0.1)}, "shaped"),
        ({"precoders": np.full((1, 2), 0.1)}, "one waveform each"),
        ({"waveforms": None}, "one waveform each"),
        ({"waveforms": Waveforms((1,), 2**40)}, "too many"),
        ({"waveforms": Waveforms((1,), PERIOD, 1e-9)}, "occupancy"),
        ({"rx_gain_db": (20.0, 20.0)}, "rx_gain_db needs 1"),
        ({"tx_gain_db": (3.0,)}, "tx_gain_db"),
        ({"offset_ppm": 400.0}, "out of its band"),
        ({"tx_gain_db": (0.0,), "amplitude": 0.2}, "over its ceiling of -10.0 dBm"),
    ],
)
def test_one_refusal_keeps_the_weights_from_all(nodes, radios, changes, why):
    nodes.push(uplink())
    radios.calls.clear()
    with pytest.raises(BusError, match=f'node "a1".*{why}'):
        nodes.push({"a": sending(2), "a1": sending(1, **changes)})
    assert not radios.loud()
    assert "transmit" not in {method for _, method in radios.calls}
    with pytest.raises(BusError, match="no weights are in force"):
        nodes.capture(["a"], PERIOD, words=False)
    nodes.push(uplink())
    assert radios.loud() == {"a1"}


def test_the_ceiling_is_exact(nodes):
    full_scale_dbm = 7.487  # between the data sheet's 7.5 dBm at 2.4 GHz and 6.5 dBm at 5.5 GHz
    at_ceiling = 10 ** ((-10 - full_scale_dbm + 3) / 20)
    nodes.push(uplink(amplitude=at_ceiling, tx_gain_db=(-3.0,)))
    with pytest.raises(BusError, match="ceiling"):
        nodes.push(uplink(amplitude=at_ceiling, tx_gain_db=(-2.75,)))


@pytest.mark.parametrize("plan", [SignalPlan(2.4401e9, 1e6, 4), SignalPlan(2.439e9, 2e6, 4)])
def test_the_band_cannot_be_moved_or_widened(nodes, plan):
    with pytest.raises(BusError, match=r"outside its own band, 2440\.500 to 2441\.500 MHz"):
        nodes.configure(plan)


def test_a_failure_in_the_commit_leaves_no_mixture(nodes, radios):
    def fail():
        raise RadioError("it broke.")

    radios.hooks["a1", "transmit"] = fail
    with pytest.raises(RadioError, match='node "a1": it broke'):
        nodes.push(both())
    assert not radios.loud()
    with pytest.raises(BusError, match="no weights"):
        nodes.capture(["a"], PERIOD, words=False)
    radios.hooks.clear()
    with pytest.raises(BusError, match=r'"a1".*not configured.*sound again'):
        nodes.push(both())
    nodes.configure(BENCH.plan)
    nodes.push(both())
    assert radios.loud() == {"a", "a1"}


def test_a_transmitter_that_goes_away_during_a_capture_voids_it(nodes, radios):
    nodes.push(uplink())
    radios.hooks["a", "capture"] = lambda: radios.away.add("a1")
    with pytest.raises(RadioError, match=r'"a1" is unplugged.*not confirmed for "a1"'):
        nodes.capture(["a"], PERIOD, words=False)
    radios.away.clear()
    nodes.configure(BENCH.plan)


def test_a_transmitter_that_is_muted_behind_its_node_voids_the_capture(nodes, radios):
    nodes.push(uplink())
    radios.hooks["a", "capture"] = lambda: radios.silence("a1")
    with pytest.raises(BusError, match='"a1": another program changed its radio'):
        nodes.capture(["a"], PERIOD, words=False)


def test_only_what_changes_reaches_the_radio(nodes, radios):
    nodes.push(uplink())
    for weights, calls in [
        (uplink(), []),
        (uplink(rx_gain_db=(30.0,)), ["set_rx_gain"]),
        (uplink(rx_gain_db=(30.0,), tx_gain_db=(-30.0,)), ["transmit"]),
        (uplink(rx_gain_db=(30.0,), tx_gain_db=(-30.0,), offset_ppm=5), ["transmit"]),
        (uplink(rx_gain_db=(30.0,), precoders=None), ["mute"]),
    ]:
        radios.calls.clear()
        nodes.push(weights)
        assert radios.calls == [("a1", method) for method in calls]


@pytest.mark.parametrize(("retake", "retakes"), [(True, 2), (False, 0)])
def test_a_clipped_capture_is_retaken_and_marked(nodes, radios, retake, retakes):
    nodes.push({"a": quiet(2, 70.0), "a1": sending(1, tx_gain_db=(0.0,))})
    request = m.Listen(number=nodes.number, period=PERIOD, retake=retake)
    capture = nodes.ask({"a": request}, m.Captured)["a"]
    assert (capture.clipped, capture.retakes) == (True, retakes)
    assert radios.calls.count(("a", "capture")) == retakes + 1


def test_nodes_work_at_once(nodes, radios):
    nodes.push(uplink())
    meeting = threading.Barrier(2, timeout=20)
    radios.hooks = {(name, "capture"): meeting.wait for name in ("a", "a1")}
    assert list(nodes.capture(["a1", "a"], PERIOD, words=False)) == ["a1", "a"]


def test_a_tap_sees_every_message():
    seen = []
    with open_nodes(BENCH, tap=lambda *entry: seen.append(entry)) as nodes:
        assert nodes.ask({"a": m.Status()}, m.State)["a"].state == "unconfigured"
    kinds = [(way, decode(frames)[0].kind) for name, way, frames in seen if name == "a"]
    assert [way for way, _ in kinds] == ["sent", "received"] * 3
    assert [kind for _, kind in kinds] == [
        "acquire",
        "acquired",
        "status",
        "state",
        "release",
        "done",
    ]


def test_every_exit_mutes_and_leaves_nothing_open(radios):
    def resources():
        gc.collect()
        return threading.active_count(), len(os.listdir("/dev/fd"))  # noqa: PTH208

    before = resources()
    with pytest.raises(KeyboardInterrupt), open_nodes(BENCH, open_radio=radios) as nodes:
        nodes.configure(BENCH.plan)
        nodes.push(both())
        raise KeyboardInterrupt
    assert not radios.loud()
    assert all(now <= was for now, was in zip(resources(), before, strict=True))
    with pytest.raises(BusError, match="closed"):
        nodes.push(both())
