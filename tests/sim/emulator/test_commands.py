"""The real commands and the real driver, in processes of their own."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager

import pytest

import testbed
from testbed.bench.load import dump_bench, load_bench
from testbed.errors import InputError
from testbed.sim.iiod.process import start_emulator
from tests.radio.helpers import QUIET_DBFS, at_uris, dbfs, fresh, small_bench, tune

libiio = pytest.mark.libiio


@contextmanager
def started(folder, *arguments):
    """In a process group of its own, like a command in a terminal."""
    process = subprocess.Popen(
        [sys.executable, *arguments], cwd=folder, stdout=subprocess.PIPE, start_new_session=True
    )
    with process:
        try:
            yield process
        finally:
            process.kill()


def wait_until(condition):
    end = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < end
        time.sleep(0.01)


def answers(uri):
    with socket.socket() as client:
        return client.connect_ex(("127.0.0.1", int(uri.rpartition(":")[2]))) == 0


def check_on_target(result, users):
    assert (result["status"], result["radios"], result["bits"]) == ("complete", "emulated", 3)
    measured = [
        user["measured_db"] for way in ("uplink", "downlink") for user in result[way]["users"]
    ]
    assert measured == pytest.approx([5] * 2 * users, abs=0.5)


@libiio
def test_emulated_radios_meet_the_target(cli):
    done = cli("run", "lab", "--radios", "emulated", "--bits", 3, "--target-db", 5, "--json")
    check_on_target(json.loads(done.stdout), users=4)


@libiio
def test_a_bench_file_that_lists_a_running_emulator_meets_the_target(tmp_path):
    with started(tmp_path, "-m", "testbed", "emulate", "pluto", "--json") as emulator:
        radios = json.loads(emulator.stdout.readline())["radios"]
        assert [radio["board"] for radio in radios] == 2 * ["pluto-2r2t"] + 2 * ["pluto"]
        bench = at_uris(load_bench("pluto"), {radio["name"]: radio["uri"] for radio in radios})
        (tmp_path / "bench.toml").write_text(dump_bench(bench))
        result = testbed.run(tmp_path / "bench.toml", radios="hardware", record=False)
        check_on_target(result, users=2)
        emulator.terminate()
        assert (emulator.wait(60), emulator.stdout.read()) == (0, b"")


def sending(lab, name):
    return lab.on_air(name).spectrum is not None and lab.on_air(name).tx_gain_db.max() > -89


def check_silence(lab):
    """As the user's own receiver finds it, at full gain and through pyadi-iio."""
    watcher = tune(lab.pyadi("u"))
    watcher.rx_buffer_size, watcher.rx_hardwaregain_chan0 = 16384, 71
    thermal_dbfs = -174 + 3 + 66 + 71
    wait_until(lambda: not any(board.adc.clients for board in lab.emulator.boards.values()))
    assert dbfs(fresh(watcher)) == pytest.approx(thermal_dbfs, abs=0.3)
    assert set(map(float, lab.pyadi("s").dds_scales)) == {0}


@libiio
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_run_that_is_stopped_in_mid_transmission_leaves_silence(lab, tmp_path, number):
    lab = lab("fmcomms3")  # whose DDS would come back on
    (tmp_path / "bench.toml").write_text(dump_bench(at_uris(lab.bench, lab.uris)))
    with started(tmp_path, "-m", "testbed", "run", "bench.toml", "--rounds", "10000") as run:
        with ExitStack() as held:
            # The emulator holds still, so that the signal is sure to find the station on the air.
            while not (held.enter_context(lab.emulator.reading()) or sending(lab, "s")):
                held.close()
                assert run.poll() is None
                time.sleep(0.002)
            os.killpg(run.pid, number)
        assert run.wait(120) == (-number if number == signal.SIGKILL else 130)
    if number == signal.SIGKILL:
        wait_until(lambda: not any(lab.on_air(name).chips[0].tx_lo_on for name in "su"))
    assert not sending(lab, "s")
    check_silence(lab)


SENDER = """
import sys, time, numpy as np
from testbed.radio.boards import load_board
from testbed.radio.ad936x.driver import Ad936xRadio
from testbed.radio.protocol import RadioConfig
radio = Ad936xRadio(RadioConfig("s", sys.argv[1], load_board("fmcomms3"), channels=2))
radio.configure(2.44e9, 4e6, 4e6)
radio.transmit(np.random.default_rng(0).integers(-999, 999, (2, 1024, 2)), [-10, -10])
print(flush=True)
time.sleep(600)
"""


@libiio
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_a_script_that_never_closes_the_driver_leaves_silence(lab, tmp_path, number):
    lab = lab("fmcomms3")
    with started(tmp_path, "-c", SENDER, lab.uris["s"]) as script:
        script.stdout.readline()
        assert dbfs(fresh(tune(lab.pyadi("u")))) > QUIET_DBFS + 20
        script.send_signal(number)
        assert script.wait(60) == -number
    wait_until(lambda: not sending(lab, "s"))
    check_silence(lab)
    assert lab.on_air("s").chips[0].tx_lo_on == (number == signal.SIGKILL)


PARENT = """
import signal, time
from testbed.bench.load import load_bench
from testbed.sim.iiod.process import start_emulator
for number in (signal.SIGINT, signal.SIGTERM):
    signal.signal(number, lambda *_: print("signal", flush=True))
with start_emulator(load_bench("pluto")) as uris:
    print(uris["a"], flush=True)
    time.sleep(600)
"""


def test_the_emulator_outlasts_the_terminals_signals_but_not_its_parent(tmp_path):
    with started(tmp_path, "-c", PARENT) as parent:
        uri = parent.stdout.readline().decode().strip()
        for number in (signal.SIGINT, signal.SIGTERM):
            os.killpg(parent.pid, number)
            assert parent.stdout.readline() == b"signal\n"
        time.sleep(0.3)
        assert answers(uri)
        parent.kill()
        wait_until(lambda: not answers(uri))


def test_a_bench_that_cannot_be_emulated_is_bad_input():
    bench = small_bench("generic", station={"antennas": 2})
    with pytest.raises(InputError, match="no real counterpart"), start_emulator(bench):
        pass
