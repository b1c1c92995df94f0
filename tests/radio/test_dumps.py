"""The driver and the emulator against the IIO contexts of real boards."""

from xml.etree import ElementTree

import pytest

from testbed.radio.ad936x.driver import inspect, mute
from testbed.radio.protocol import RadioConfig
from testbed.sim.iiod.emulator import Emulator
from tests.radio.helpers import record_requests, small_bench, tone
from tests.radio.test_filters import HEAD, TAPS

# The dumped Pluto has one channel, so a second one is compared with the FMComms2's.
DUMPS = [
    ("pluto", "pluto"),
    ("pluto-2r2t", "fmcomms2-3"),
    ("fmcomms3", "fmcomms2-3"),
    ("fmcomms4", "fmcomms2-3"),
    ("fmcomms5", "fmcomms5"),
]


def contents(root):
    """Every attribute as iiod's protocol names it, with its file, and every sample format."""
    found = {}
    for device in root.iter("device"):
        name = device.get("name")
        for tag, kind in (("", ()), ("debug-", ("DEBUG",)), ("buffer-", ("BUFFER",))):
            found |= {(name, *kind, a.get("name")): None for a in device.findall(f"{tag}attribute")}
        for channel in device.iter("channel"):
            path = name, channel.get("type").upper(), channel.get("id")
            found[path] = channel.get("name")
            found |= {(*path, a.get("name")): a.get("filename") for a in channel.iter("attribute")}
            for scan in channel.iter("scan-element"):
                found[name, "word", int(scan.get("index"))] = *path, scan.get("format")
    return found


@pytest.mark.libiio
@pytest.mark.parametrize(("board", "dump"), DUMPS)
def test_all_that_the_driver_touches_exists(
    lab, reference_data, monkeypatch, tmp_path, board, dump
):
    lab, requests = lab(board, faults={"drop_probability": 0.4}), record_requests(monkeypatch)
    profile = lab.bench.radio("s").profile
    (tmp_path / "f.ftr").write_text(HEAD + TAPS)
    inspect(RadioConfig("s", lab.uris["s"], profile), 4e6)
    for fir in (None, tmp_path / "f.ftr"):
        station = lab.driver("s", filter=fir)
        station.configure(2.41e9, 1e6, 1e6)
        station.transmit(tone(profile.channels), [-10] * profile.channels)
        for _ in range(4):
            station.capture(64)
        station.close()
    mute(RadioConfig("s", lab.uris["s"], profile))

    served = ElementTree.fromstring(lab.emulator.boards["s"].xml)
    names = {device.get("id"): device.get("name") for device in served.iter("device")}
    touched = set()
    for command, *words in requests:
        if command in ("READ", "WRITE"):
            touched.add((names[words[0]], *words[1 : -1 if command == "WRITE" else None]))
        elif command == "OPEN":
            touched |= {
                (names[words[0]], "word", n) for n in range(32) if int(words[2], 16) >> n & 1
            }
    ours = contents(served)
    real = contents(ElementTree.parse(reference_data / "boards" / f"{dump}.xml").getroot())
    assert {"data_available", "filter_fir_config", "tx_path_rates", "scale"} < {
        p[-1] for p in touched
    }
    assert touched - real.keys() == set()
    words = [path for path in touched if path[1] == "word"]
    assert len(words) == 4 * profile.channels
    assert {path: ours[path] for path in words} == {path: real[path] for path in words}


@pytest.mark.parametrize(("board", "dump"), [DUMPS[0], DUMPS[2], DUMPS[4]])
def test_the_emulator_invents_nothing(reference_data, board, dump):
    ours = contents(ElementTree.fromstring(Emulator(small_bench(board)).boards["s"].xml))
    real = contents(ElementTree.parse(reference_data / "boards" / f"{dump}.xml").getroot())
    assert ours == {path: real.get(path, "absent") for path in ours}


def test_an_emulated_pluto_starts_as_the_real_one_did(reference_data):
    devices = {device.name: device for device in Emulator(small_bench()).boards["u"].devices}
    # Readings of one unit's own air, crystal and sensors.
    own = {"rssi", "input", ("ad9361-phy", "raw")}
    compared = 0
    for device in ElementTree.parse(reference_data / "boards" / "pluto.xml").iter("device"):
        for channel in device.iter("channel") if device.get("name") in devices else ():
            key = channel.get("id"), channel.get("type") == "output"
            (ours,) = (c for c in devices[device.get("name")].channels if (c.id, c.output) == key)
            for real in channel.iter("attribute"):
                name = real.get("name")
                if name in ours.attributes and not {name, (device.get("name"), name)} & own:
                    assert str(ours.attributes[name].read()) == real.get("value"), (key, name)
                    compared += 1
    assert compared > 80
