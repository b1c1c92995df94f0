"""A `testbed node` that no controller is using."""

import threading
from contextlib import ExitStack, contextmanager

import pytest

from testbed.bench.load import parse_bench
from testbed.bench.units import unit_of
from testbed.bus import messages as m
from testbed.bus.endpoints import Endpoint
from testbed.node import server
from testbed.node.service import BoardService, bind_driver
from testbed.sim.iiod.emulator import Emulator
from testbed.sim.iiod.server import serve
from tests.bus import helpers as bus
from tests.radio.helpers import small_bench


@contextmanager
def serving(bench, name, access):
    unit = unit_of(bench, name)
    with ExitStack() as stack:
        anywhere = {member.name: Endpoint() for member in unit.members}
        service = BoardService(stack, bench, unit, access, anywhere, None)
        thread = threading.Thread(target=service.serve, kwargs={"mute_when_idle": True})
        thread.start()
        stack.callback(thread.join)
        stack.callback(service.stop)
        yield service


@pytest.fixture(autouse=True)
def _quick_retries(monkeypatch):
    monkeypatch.setattr(server, "_RETRY_RADIO_S", 0.05)


@pytest.mark.libiio
def test_a_radio_that_is_power_cycled_is_muted_again():
    def silent(emulator):
        state = emulator.air.radios["s"].state
        return not state.tones and state.tx_gain_db.max() == -89.75 and not state.chips[0].tx_lo_on

    bench = small_bench("fmcomms3")
    first, restarted = Emulator(bench), Emulator(bench)
    restarted.boards.pop("u")
    assert restarted.air.radios["s"].state.tones  # This board transmits from power-up.
    with ExitStack() as power, ExitStack() as node:
        uri = power.enter_context(serve(first))["s"]
        node.enter_context(serving(bench, "s", bind_driver(bench, bench.radio("s"), uri)))
        bus.eventually(lambda: silent(first))
        power.close()
        power.enter_context(serve(restarted, int(uri.rpartition(":")[2])))
        bus.eventually(lambda: silent(restarted))


def test_a_shared_board_is_left_alone_while_any_radio_on_it_is_leased():
    own_board = 'board = "pluto", position_m = [1, 2]'
    bench = parse_bench(bus.bench_text().replace(own_board, 'shares_radio_with = "a"'), "shared")
    radios = bus.Radios(bench)
    access = lambda: radios(unit_of(bench, "a").whole), lambda: None
    with serving(bench, "a", access) as service, bus.Client(service.endpoints["a"]) as other:
        bus.eventually(lambda: radios.calls.count(("a", "close")) > 1)
        with bus.Client(service.endpoints["a1"]) as holder:
            holder.ask(m.Acquire(sender="the test", name="a1"))
            bus.eventually(lambda: not other.ask(m.Status()).busy_s)
            holder.transmit()
            holder.socket.rcvtimeo = 20_000
            for _ in range(3):  # The node sends its state every 0.15 s.
                holder.socket.recv_multipart()
            assert radios.loud() == {"a"}
            assert isinstance(holder.ask(m.Confirm(number=1)), m.InForce)
