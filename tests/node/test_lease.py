"""Nodes on loopback TCP, as `testbed node` serves them."""

import ctypes
import threading
from contextlib import ExitStack

import pytest
import zmq

import testbed
from testbed.bus import messages as m
from testbed.bus.endpoints import Endpoint, parse_endpoint
from testbed.bus.links import Address, Links
from testbed.bus.sockets import LEASE_S
from testbed.bus.wire import MAX_REQUEST_BYTES, decode, encode
from testbed.errors import BusError, RadioError
from testbed.node.launch import open_nodes
from testbed.node.radios import mute_radios
from tests.bus.helpers import (
    CONFIGURE,
    PERIOD,
    Client,
    Radios,
    bench_text,
    both,
    eventually,
    sending,
    served,
    small_bench,
    uplink,
)

BENCH = small_bench()
LISTEN = m.Listen(number=1, period=PERIOD)


@pytest.fixture
def radios():
    return Radios(BENCH)


@pytest.fixture
def endpoints(radios):
    with served(BENCH, radios, "a") as a, served(BENCH, radios, "a1") as a1:
        yield {"a": a, "a1": a1}


@pytest.fixture
def client(radios):
    """Holds node a1, which transmits."""
    with served(BENCH, radios, "a1") as endpoint, Client(endpoint) as client:
        client.transmit()
        client.endpoint = endpoint
        yield client


@pytest.fixture
def stuck(radios):
    """Captures on a1 last until the test ends."""
    release = threading.Event()
    radios.hooks["a1", "capture"] = lambda: release.wait(30)
    yield release
    release.set()


def test_a_second_controller_is_told_who_holds_the_lease(endpoints, radios):
    bench = small_bench(endpoints)
    with Client(endpoints["a1"]) as first:
        first.transmit("ada@room-2")
        with pytest.raises(BusError, match=r'node "a1".*held by ada@room-2'), open_nodes(bench):
            pass
        assert radios.loud() == {"a1"}
        assert isinstance(first.ask(LISTEN), m.Captured)


def test_the_lease_ends_with_the_connection(client, radios):
    client.socket.close()
    eventually(lambda: not radios.loud())
    with Client(client.endpoint) as second:
        assert second.ask(LISTEN).cause == "lease"
        assert isinstance(second.ask(m.Acquire(sender="x", name="a1")), m.Acquired)
        assert "not configured" in second.ask(LISTEN).text


def test_a_controller_that_holds_the_interpreter_keeps_its_lease(endpoints, radios):
    with open_nodes(small_bench(endpoints)) as nodes:
        nodes.configure(BENCH.plan)
        nodes.push(uplink())
        ctypes.PyDLL(None).usleep(round(1.6e6 * LEASE_S))  # no Python thread runs meanwhile
        assert nodes.capture(["a"], PERIOD, words=False)["a"].weights_number == 1


def test_a_retry_is_answered_again_but_done_once(client, radios):
    first, again = client.ask(LISTEN, 10), client.ask(LISTEN, 10)
    assert (first.streams == again.streams).all()
    assert isinstance(client.ask(m.Commit(number=1)), m.InForce)
    assert [radios.calls.count(("a1", call)) for call in ("capture", "transmit")] == [1, 1]
    assert "stale" in client.ask(LISTEN, 9).text


def test_stale_weights_are_refused(client, radios):
    assert "stale" in client.ask(m.Prepare.of(1, sending(1))).text
    assert "not in force" in client.ask(m.Listen(number=2, period=PERIOD)).text
    client.ask(m.Prepare.of(2, sending(1)))
    client.ask(m.Mute(sender="the holder"))
    assert "stale" in client.ask(m.Commit(number=2)).text
    assert not radios.loud()


def test_bad_messages_harm_neither_the_node_nor_its_holder(client, radios):
    with Client(client.endpoint) as other:
        for frames, why in [
            ([b"hello"], "must begin"),
            ([b"testbed/9 status 1", b"{}"], "version 9"),
            ([b"testbed/1 done 1", b"{}"], "not a request"),
            ([b"testbed/1 status 1", b'{"max_power_dbm": 30}'], "max_power_dbm"),
        ]:
            other.socket.send_multipart(frames)
            assert why in other.reply().text
        with other.socket.get_monitor_socket(zmq.EVENT_DISCONNECTED) as monitor:
            other.socket.send(bytes(MAX_REQUEST_BYTES + 1))
            assert monitor.poll(20_000)
            other.socket.disable_monitor()
    assert isinstance(client.ask(LISTEN), m.Captured)
    assert radios.loud() == {"a1"}


def test_a_nodes_own_ceiling_stands(endpoints):
    with open_nodes(small_bench(endpoints, ceiling=0)) as nodes:
        nodes.configure(BENCH.plan)
        with pytest.raises(BusError, match=r"ceiling of -10\.0 dBm"):
            nodes.push(uplink(amplitude=0.2, tx_gain_db=(0.0,)))


def test_swapped_endpoints_are_noticed(endpoints):
    swapped = small_bench({"a": endpoints["a1"], "a1": endpoints["a"]})
    with pytest.raises(BusError, match="this is node"), open_nodes(swapped):
        pass


def test_a_mute_does_not_wait_for_a_capture(client, radios, stuck):
    client.send(LISTEN)
    eventually(lambda: ("a1", "capture") in radios.calls)
    with Client(client.endpoint) as other:
        assert isinstance(other.ask(m.Mute(sender="bob")), m.Done)
    assert not radios.loud()
    assert "muted by bob" in client.reply().text
    stuck.set()
    assert client.reply().cause == "lease"


def test_a_lapsed_lease_does_not_wait_for_a_capture(client, radios, stuck):
    client.send(LISTEN)
    eventually(lambda: ("a1", "capture") in radios.calls)
    client.socket.close()
    eventually(lambda: not radios.loud())


def test_muting_one_node_stops_an_idle_run(endpoints, radios):
    bench = small_bench(endpoints)
    with open_nodes(bench) as nodes:
        nodes.configure(BENCH.plan)
        nodes.push(both())
        assert mute_radios(bench, [bench.radio("a1")], direct=False) == {"a1": ""}
        eventually(lambda: not radios.loud())
        with pytest.raises(BusError, match=r'node "a1".*muted by'):
            nodes.push(both())


def test_a_stuck_radio_is_named(endpoints, radios, stuck):
    with open_nodes(small_bench(endpoints, bus="deadline_s = 2")) as nodes:
        nodes.configure(BENCH.plan)
        nodes.push(both())
        with pytest.raises(RadioError, match=r'node "a1".*its radio is stuck'):
            nodes.capture(["a1"], PERIOD, words=False)
        eventually(lambda: not radios.loud())


def test_a_restarted_node_is_used_only_after_configuring(radios):
    with served(BENCH, radios, "a") as a, ExitStack() as first, ExitStack() as second:
        a1 = first.enter_context(served(BENCH, radios, "a1"))
        with open_nodes(small_bench({"a": a, "a1": a1})) as nodes:
            nodes.configure(BENCH.plan)
            nodes.push(both())
            first.close()
            eventually(lambda: not radios.loud())
            second.enter_context(served(BENCH, radios, "a1", None, parse_endpoint(a1, "")))
            with pytest.raises(BusError, match=r'node "a1".*died'):
                nodes.capture(["a"], PERIOD, words=False)
            nodes.configure(BENCH.plan)
            nodes.push(both())
            assert radios.loud() == {"a", "a1"}


def test_a_radio_that_comes_back_is_muted_unasked(client, radios):
    radios.away.add("a1")
    assert client.ask(LISTEN).cause == "radio"
    eventually(lambda: client.ask(m.Status()).state == "no radio")
    assert radios.loud() == {"a1"}
    radios.away.clear()
    eventually(lambda: not radios.loud())
    assert "radio reconnected" in client.ask(LISTEN).text
    assert isinstance(client.ask(CONFIGURE), m.Done)


@pytest.mark.parametrize("version", [1, 2])
def test_late_replies_are_dropped_and_other_versions_named(version):
    with zmq.Context() as context, context.socket(zmq.ROUTER) as node:
        node.bind(str(Endpoint()))

        def answer():
            peer, *frames = node.recv_multipart()
            id = decode(frames)[1]
            node.send_multipart([peer, *encode(m.Prepared(number=1), id - 1)])
            node.send_multipart([peer, b"testbed/%d prepared %d" % (version, id), b'{"number": 2}'])

        thread = threading.Thread(target=answer)
        thread.start()
        links = Links(context, {"a": Address(node.last_endpoint.decode())}, 20)
        ((_, reply),) = links.ask({"a": m.Status()}, 20)
        links.close()
        thread.join()
    assert reply == m.Prepared(number=2) if version == 1 else "version 2" in str(reply)


def test_a_request_is_bounded_as_a_whole(endpoints):
    status, frame = encode(m.Status(), 1), bytes(MAX_REQUEST_BYTES)
    with Client(endpoints["a1"]) as client:
        for frames, words in (([frame] * 4, "over 33 MiB"), ([b""] * 5000, "16 arrays")):
            client.socket.send_multipart([*status, *frames])
            assert words in client.reply().text
        client.socket.send_multipart([*status, frame, frame])
        assert client.reply().name == "a1"


def test_a_run_that_finds_its_bench_busy_leaves_its_folder_usable(endpoints, tmp_path):
    (bench := tmp_path / "bench.toml").write_text(bench_text(endpoints))
    with Client(endpoints["a1"]) as holder:
        holder.transmit()
        with pytest.raises(BusError, match="held by the test"):
            testbed.run(bench, out=tmp_path / "out")
        holder.ask(m.Release())
    assert testbed.run(bench, out=tmp_path / "out")["status"] == "complete"
