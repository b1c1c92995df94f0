"""Real processes, the real driver and the emulator. benchmarks/faults.py has every combination."""

import os
import signal

import pytest
import zmq

from benchmarks.faults import trial
from benchmarks.loopback_bench import NAMES, LoopbackBench, alive, local_nodes
from testbed.bench.load import load_bench
from testbed.bus import messages as m
from testbed.bus.keys import controller_keys
from testbed.bus.runtime import claim_radio, runs
from testbed.bus.sockets import ClientKeys
from testbed.errors import BusError
from testbed.node.launch import open_nodes
from testbed.node.radios import mute_bench
from tests.bus.helpers import PERIOD, Client, eventually, quiet, sending, transmit_requests

pytestmark = pytest.mark.libiio
ALL = {"a": sending(2), "a1": sending(1), "a2": sending(1)}


@pytest.fixture(scope="module")
def processes(tmp_path_factory):
    """The emulator and the node of a1, which the tests share and sometimes kill."""
    with LoopbackBench(tmp_path_factory.mktemp("loopback"), deadline_s=4.0) as processes:
        processes.revive()
        # A Pluto powers up with its attenuator open, and only a1 has a node yet to mute it.
        assert processes.loud() == {"a", "a2"}
        yield processes


@pytest.fixture
def rig(processes):
    """The same processes, all running and with every radio muted, whichever test came before."""
    processes.revive()
    mute_bench(load_bench(processes.file), NAMES, direct=True)
    assert not processes.loud()
    return processes


@pytest.fixture
def bench(rig):
    return load_bench(rig.file)


@pytest.mark.parametrize(
    ("victim", "fault", "phase"),
    [
        ("emulator", "killed", "measuring the down"),
        ("controller", "frozen", "sounding"),
        ("controller", "killed", "ranging"),
        ("local node", "frozen", "finding"),
    ],
)
def test_a_fault_ends_in_silence_with_its_culprit_named(rig, victim, fault, phase):
    outcome = trial(rig, victim, fault, phase)
    assert outcome.ok, outcome


def test_without_the_key_nothing_is_sent_or_read_and_mute_ends_the_run(rig, bench, cli):
    with open_nodes(bench) as nodes:
        nodes.configure(bench.plan)
        nodes.push({"a": quiet(2), "a1": quiet(1), "a2": quiet(1)})
        local = runs()[0].nodes[rig.uris["a2"]]
        with (
            pytest.raises(BusError, match=f"held by the run of .*process {os.getpid()}"),
            claim_radio("a2", rig.uris["a2"]),
        ):
            pass
        wrong = ClientKeys(local.keys.node_public, zmq.curve_keypair()[1].decode())
        remote = f"tcp://127.0.0.1:{bench.radio('a1').endpoint}"
        for endpoint in (local.endpoint, remote):
            for keys in (None, wrong):
                with Client(endpoint, keys) as client:
                    for request in (
                        m.Status(),
                        *transmit_requests(),
                        m.Listen(number=1, period=PERIOD),
                    ):
                        client.send(request)
                    assert client.reply(0.3) is None
        with Client(local.endpoint, local.keys) as client:
            assert client.ask(m.Status()).number == 1
        assert not rig.loud()
        nodes.push(ALL)
        assert rig.loud() == set(ALL)
        assert cli("mute", rig.file).stdout == "Muted: a, a1, a2.\n"
        assert not rig.loud()
        with pytest.raises(BusError, match="muted by"):
            nodes.push(ALL)

        nodes.configure(bench.plan)
        nodes.push(ALL)
        children = local_nodes(os.getpid())
        os.kill(children["a2"], signal.SIGKILL)
        eventually(lambda: not rig.loud())  # while this controller is idle
        with pytest.raises(BusError, match=r'node "a2".*died.*The radios are muted'):
            nodes.push(ALL)
    assert not any(map(alive, children.values()))


def test_a_node_mutes_when_it_is_stopped(rig, bench):
    endpoint = f"tcp://127.0.0.1:{bench.radio('a1').endpoint}"
    with Client(endpoint, controller_keys(bench.bus.keys)) as client:
        client.transmit()
        assert rig.loud() == {"a1"}
        rig.node.terminate()
        assert rig.node.wait(20) == 0
    assert not rig.loud()


def test_mute_reaches_what_it_can_and_names_the_rest(rig, bench, cli):
    with Client(
        f"tcp://127.0.0.1:{bench.radio('a1').endpoint}", controller_keys(bench.bus.keys)
    ) as client:
        client.transmit()
        rig.node.kill()
        rig.node.wait()
    hurried = rig.file.with_name("hurried.toml")
    hurried.write_text(rig.file.read_text().replace("deadline_s = 4.0", "deadline_s = 0.5"))
    errors = cli("mute", hurried, status=1).stderr
    assert '"a1" is NOT muted' in errors and "Muted: a, a2." in errors
    assert rig.loud() == {"a1"}
    cli("mute", rig.file, "a1", "--direct")
    assert not rig.loud()
