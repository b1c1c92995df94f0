import json
import tracemalloc
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from testbed.bus import messages as m
from testbed.bus import wire
from testbed.bus.events import read_event
from testbed.bus.wire import Array, Message, Request, WireError, decode, encode
from testbed.dsp.chain import Weights
from testbed.dsp.converters import Converter
from testbed.dsp.waveform import Waveforms
from testbed.errors import BusError, InputError
from testbed.model.events import Event
from testbed.model.stored import optional
from testbed.node.node import Node
from testbed.report.monitor import View
from tests.bus.helpers import CONFIGURE, Radios, sending, small_bench

SAMPLES = Path(__file__).parents[1] / "samples"
SAMPLE = json.loads((SAMPLES / "bus-1.json").read_text())


def frames_in(name):
    return [
        [e["head"].encode(), json.dumps(e["body"]).encode(), *map(bytes.fromhex, e["arrays"])]
        for e in json.loads((SAMPLES / name).read_text())["messages"]
    ]


MESSAGES = frames_in("bus-1.json")
DISTRIBUTED = frames_in("bus-distributed-1.json") + frames_in("bus-distributed-2.json")
REVISION_3 = frames_in("bus-3.json")
VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.text(max_size=5)
    | st.sampled_from([0, 2, -1, 2**31, 2**70, 1e308, "<c8", "<i2", "|O"]),
    lambda inner: (
        st.lists(inner, max_size=4) | st.dictionaries(st.text(max_size=3), inner, max_size=2)
    ),
    max_leaves=5,
)


@pytest.mark.parametrize(
    "frames",
    MESSAGES + DISTRIBUTED + frames_in("bus-filter-2.json") + REVISION_3,
    ids=lambda frames: frames[0].decode(),
)
def test_every_revision_is_still_read_and_written(frames):
    again = encode(*decode(frames))
    assert (again[0], json.loads(again[1]), again[2:]) == (
        frames[0],
        json.loads(frames[1]),
        frames[2:],
    )


def test_the_sample_and_the_manual_hold_every_message():
    kinds = {c.kind for c in vars(m).values() if isinstance(c, type) and "kind" in vars(c)}
    manual = (Path(__file__).parents[2] / "docs" / "bus.md").read_text()
    assert kinds == {decode(frames)[0].kind for frames in MESSAGES + REVISION_3}
    assert [kind for kind in kinds if f"`{kind}`" not in manual] == []


def test_arrays_are_little_endian_rows():
    prepare = next(x for x, _ in map(decode, MESSAGES) if isinstance(x, m.Prepare))
    assert prepare.precoders.tolist() == [[0.125], [0.25j]]


def test_numpy_numbers_travel_exactly():
    seeds = np.array([2**63 + 5, 2**53 + 1], np.uint64)
    waveforms = Waveforms(seeds, np.int64(64), np.float32(0.5))
    gains = np.array([1.5], np.float32), [np.int64(-3)]
    weights = Weights(*gains, np.float32(1), Converter(np.int64(3)), waveforms)
    expected = Weights((1.5,), (-3,), 1, Converter(3), Waveforms((2**63 + 5, 2**53 + 1), 64, 0.5))
    got = decode(encode(m.Prepare.of(1, weights), 1))[0].weights()
    assert vars(got) == vars(expected)


def test_version_1_events_are_still_shown():
    view = View()
    for event in SAMPLE["events"]:
        received = read_event([event["kind"].encode(), json.dumps(event).encode()])
        assert type(received.event) is not Event and received.line == json.dumps(event)
        view.update(received.event)
    assert view.headline == "small (simulated) · round 1 of 2 · complete"
    with pytest.raises(BusError, match="version 2"):
        read_event([b"phase", b'{"version": 2}'])


@pytest.mark.parametrize(
    "fields", [{"kind": "weather", "rain": [1]}, {"kind": "phase", "text": "x", "share": 1}]
)
def test_unknown_events_and_fields_are_passed_on(fields):
    line = json.dumps({"version": 1, **fields})
    received = read_event([b"", line.encode()])
    assert received.line == line and received.event.model_dump() == json.loads(line)


@pytest.fixture
def own_kinds(monkeypatch):
    """Forgets the kinds of message that a test declares."""
    monkeypatch.setattr(wire, "_KINDS", dict(wire._KINDS))


def test_a_request_may_keep_a_field_off_the_wire(own_kinds):
    class Terse(Request, kind="terse"):
        new: int = optional(0)

    assert [encode(Terse(new=new), 1)[1] for new in (0, 2)] == [b"{}", b'{"new":2}']


def test_a_new_kind_needs_only_a_class_and_takes_any_layout(own_kinds):
    class Example(Request, kind="example"):
        values: tuple[Array, ...]

    arrays = np.arange(6, dtype=">f8").reshape(2, 3).T, np.empty((0, 2), np.complex128)
    message, id = decode(encode(Example(values=arrays), 9))
    assert id == 9
    for got, sent in zip(message.values, arrays, strict=True):
        np.testing.assert_array_equal(got, sent)


def test_another_version_is_named_and_keeps_its_id():
    with pytest.raises(WireError, match="version 2 met version 1") as caught:
        decode([b"testbed/2 status 5", b"{}"])
    assert caught.value.id == 5


@pytest.mark.parametrize(
    "claim",
    [
        {"shape": [2**20, 2**10]},
        {"shape": [2**62, 4]},
        {"shape": [-1]},
        {"dtype": "|O"},
        {"frame": 1},
    ],
)
def test_a_claim_is_not_believed(claim):
    frames = encode(m.Prepare.of(1, sending(1)), 1)
    body = json.loads(frames[1])
    body["precoders"] |= claim
    tracemalloc.start()
    with pytest.raises(WireError, match="precoders"):
        decode([frames[0], json.dumps(body).encode(), frames[2]])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**20


@pytest.mark.parametrize(
    "body", [b"[" * 100_000, b"9" * 100_000, b"\xff", b"", b" " * 2**19 + b"{}"], ids=len
)
def test_monstrous_bodies_are_refused(body):
    with pytest.raises(WireError):
        decode([b"testbed/1 status 1", body])


def survives(frames):
    try:
        message, _ = decode(frames)
    except WireError as error:
        encode(m.Refused(cause="request", text=str(error)), error.id)
        return None
    assert isinstance(message, Message)
    return message


@settings(max_examples=200)
@given(
    st.lists(st.binary(max_size=40), max_size=4), st.sampled_from([[], *([f[0]] for f in MESSAGES)])
)
def test_any_bytes_give_a_message_or_a_wire_error(frames, head):
    survives(head + frames)


def test_damaged_messages_give_a_message_or_a_wire_error():
    rng, accepted = np.random.default_rng(0), 0
    for _ in range(10_000):
        frames = list(MESSAGES[rng.integers(len(MESSAGES))])
        index = rng.integers(len(frames))
        at, cut = rng.integers(len(frames[index])), rng.integers(3)
        new = bytes(rng.choice(list(b'0123456789-e.,"[]{}:\\ \x00\xff'), rng.integers(3)).tolist())
        frames[index] = frames[index][:at] + new + frames[index][at + cut :]
        accepted += survives(frames) is not None
    assert 500 < accepted < 9500


def places(body, path=()):
    items = body.items() if isinstance(body, dict) else enumerate(body)
    for key, value in items:
        yield (*path, key)
        if isinstance(value, dict | list):
            yield from places(value, (*path, key))


FIELDS = [(frames, path) for frames in MESSAGES for path in places(json.loads(frames[1]))]


@settings(max_examples=500)
@given(st.sampled_from(FIELDS), VALUES)
def test_any_value_in_any_field_is_done_or_refused(field, value):
    frames, path = field
    body = inner = json.loads(frames[1])
    for key in path[:-1]:
        inner = inner[key]
    inner[path[-1]] = value
    message = survives([frames[0], json.dumps(body).encode(), *frames[2:]])
    if isinstance(message, m.Prepare | m.Configure):
        node = Node(BENCH, BENCH.radio("a"), lambda: RADIOS(BENCH.radio("a")))
        node.handlers[m.Configure](CONFIGURE)
        with suppress(InputError):
            node.handlers[type(message)](message)


BENCH = small_bench()
RADIOS = Radios(BENCH)
