"""A `testbed node` that no controller is using."""

import threading
from contextlib import ExitStack, contextmanager

import pytest

from testbed.bench.load import parse_bench
from testbed.bench.units import unit_of
from testbed.bus import messages as m
from testbed.bus.endpoints import Endpoint
from testbed.node import server
from testbed.node.service import BoardService, bind_driver, bind_probe
from testbed.sim.iiod.emulator import Emulator
from testbed.sim.iiod.server import serve
from tests.bus import helpers as bus
from tests.radio.helpers import at_uris, small_bench


@contextmanager
def serving(bench, name, access, probe):
    unit = unit_of(bench, name)
    with ExitStack() as stack:
        anywhere = {member.name: Endpoint() for member in unit.members}
        service = BoardService(stack, bench, unit, access, anywhere, None)
        thread = threading.Thread(target=service.serve, args=[probe])
        thread.start()
        stack.callback(thread.join)
        stack.callback(service.stop)
        yield service


@pytest.fixture(autouse=True)
def _quick_retries(monkeypatch):
    monkeypatch.setattr(server, "_RETRY_RADIO_S", 0.05)


def is_silent(emulator):
    state = emulator.air.radios["s"].state
    return not state.tones and state.tx_gain_db.max() == -89.75 and not state.chips[0].tx_lo_on


@pytest.mark.libiio
def test_a_radio_is_left_to_other_programs_but_muted_after_a_power_cycle():
    bench = small_bench("fmcomms3")
    first, restarted = Emulator(bench), Emulator(bench)
    restarted.boards.pop("u")
    assert not is_silent(first)  # This board transmits from power-up.
    with ExitStack() as power, ExitStack() as stack:
        bench = at_uris(bench, power.enter_context(serve(first)))
        spec, probes = bench.radio("s"), []
        probe = bind_probe(bench, spec)
        access = bind_driver(bench, spec, spec.uri)
        service = stack.enter_context(serving(bench, "s", access, lambda: probes.append(probe())))
        bus.eventually(lambda: len(probes) > 2)
        assert all(found.tones for found in probes) and not is_silent(first)
        power.close()
        bus.eventually(lambda: service.nodes[0].radio_lost)
        power.enter_context(serve(restarted, int(spec.uri.rpartition(":")[2])))
        bus.eventually(lambda: is_silent(restarted))


def test_a_radio_that_only_one_program_can_open_is_not_probed():
    bench = at_uris(small_bench("pluto"), {"s": "usb:1.2.5", "u": "usb:1.3.5"})
    assert bind_probe(bench, bench.radio("s")) is None


def test_a_shared_board_is_left_alone_while_any_radio_on_it_is_leased():
    own_board = 'board = "pluto", position_m = [1, 2]'
    bench = parse_bench(bus.bench_text().replace(own_board, 'shares_radio_with = "a"'), "shared")
    radios, probes = bus.Radios(bench), []
    access = lambda: radios(unit_of(bench, "a").whole), lambda: None
    with (
        serving(bench, "a", access, lambda: probes.append(None)) as service,
        bus.Client(service.endpoints["a"]) as other,
        bus.Client(service.endpoints["a1"]) as holder,
    ):
        bus.eventually(lambda: len(probes) > 1)
        holder.ask(m.Acquire(sender="the test", name="a1"))
        bus.eventually(lambda: not other.ask(m.Status()).busy_s)
        before = len(probes)
        holder.transmit()
        holder.socket.rcvtimeo = 20_000
        for _ in range(3):  # The node sends its state every 0.15 s.
            holder.socket.recv_multipart()
        assert radios.loud() == {"a"} and len(probes) == before
        assert isinstance(holder.ask(m.Confirm(number=1)), m.InForce)
