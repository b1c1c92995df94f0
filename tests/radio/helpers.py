"""A small bench on an emulator in this process, and independent pyadi-iio clients for it."""

from contextlib import ExitStack, contextmanager

import numpy as np

from testbed.bench.load import bench_tables, build_bench
from testbed.node.launch import open_nodes
from testbed.node.service import bind_driver
from testbed.radio.ad936x.driver import Ad936xRadio
from testbed.radio.protocol import RadioConfig
from testbed.sim.iiod.emulator import Emulator
from testbed.sim.iiod.server import Session, serve

TUNING = (2.44e9, 4e6, 4e6)
GAIN_DB = 40
# At that gain an idle receiver shows about -60 dBFS, and a transmitter more than -35.
QUIET_DBFS, LOUD_DBFS = -52, -40


def small_bench(board="pluto-2r2t", *, rf=None, station=None, user=None, **simulation):
    """Station "s" and its user "u", a stock Pluto."""
    cell = {
        "name": "c",
        "station": {"name": "s", "board": board, **(station or {})},
        "users": [{"name": "u", "board": "pluto", **(user or {})}],
    }
    tables = {
        "rf": {"connection": "radiating", "max_power_dbm": -10, **(rf or {})},
        "simulation": {"impairments": "none", **simulation},
        "cells": [cell],
    }
    return build_bench(tables, "test")


def write_filter(path, tx=1.0, rx=1.0, cutoff=0.5, factor=4, fields=(0, -6)):
    """A low-pass with these gains in amplitude, whose cut-off is in cycles per sample."""
    taps = np.sinc(2 * cutoff / factor * (np.arange(128) - 63.5)) * np.kaiser(128, 7)
    scales = np.array([tx * factor, rx]) / 2 ** (np.array(fields) / 6)
    rows = np.outer(taps / taps.sum(), scales * 32768)
    head = f"TX 3 GAIN {fields[0]} INT {factor}\nRX 3 GAIN {fields[1]} DEC {factor}\n"
    path.write_text(head + "".join(f"{a:.0f},{b:.0f}\n" for a, b in rows))
    return path


def tone(channels=1, count=1024, cycles=128, amplitude=1000):
    wave = amplitude * np.exp(2j * np.pi * cycles * np.arange(count) / count)
    words = np.rint(np.stack([wave.real, wave.imag], axis=-1)).astype(np.int16)
    return np.repeat(words[None], channels, axis=0)


def noise(channels=1, count=1024, seed=0):
    return np.random.default_rng(seed).integers(-1000, 1000, (channels, count, 2), np.int16)


def as_complex(words):
    return words[..., 0] + 1j * words[..., 1]


def dbfs(samples):
    """Of complex converter counts, or of words, without any DC."""
    samples = np.asarray(samples)
    samples = samples if np.iscomplexobj(samples) else as_complex(samples)
    return 10 * np.log10(np.mean(np.var(samples, axis=-1)) / 2048**2 + 1e-30)


def peak_hz(samples, rate_hz=TUNING[1]):
    spectrum = np.abs(np.fft.fft(samples))
    return np.fft.fftfreq(len(samples), 1 / rate_hz)[spectrum.argmax()]


def is_one_tone(samples):
    """Whether the phase never jumps from one sample to the next."""
    steps = samples[1:] * samples[:-1].conj()
    return np.abs(np.angle(steps * steps.mean().conj())).max() < 0.15


def fresh(sdr):
    sdr.rx_destroy_buffer()
    samples = sdr.rx()
    sdr.rx_destroy_buffer()
    return samples


def tune(sdr):
    sdr.sample_rate = int(TUNING[1])
    sdr.rx_lo = sdr.tx_lo = int(TUNING[0])
    sdr.gain_control_mode_chan0 = "manual"
    sdr.rx_hardwaregain_chan0 = GAIN_DB
    return sdr


class Lab:
    """Opens clients, and closes them again while the emulator is still there."""

    def __init__(self, bench, uris, stack, emulator=None):
        self.bench, self.uris, self.emulator, self._stack = bench, uris, emulator, stack

    def pyadi(self, name):
        import adi

        board = self.bench.radio(name).profile
        kinds = {1: adi.Pluto if board.family == "pluto" else adi.ad9364, 2: adi.ad9361}
        sdr = kinds.get(board.channels, adi.FMComms5)(self.uris[name])
        self._stack.callback(sdr.rx_destroy_buffer)
        self._stack.callback(sdr.tx_destroy_buffer)
        return sdr

    def driver(self, name, *, tuned=True, **changes):
        spec = self.bench.radio(name)
        arguments = {"uri": self.uris[name], "board": spec.profile, "channels": spec.channels}
        radio = Ad936xRadio(RadioConfig(name=name, **(arguments | changes)))
        self._stack.callback(radio.close)
        if tuned:
            radio.configure(*TUNING)
            radio.set_rx_gain([GAIN_DB] * radio.info.channels)
        return radio

    def on_air(self, name):
        return self.emulator.air.radios[name].state


@contextmanager
def open_lab(board="pluto-2r2t", **keys):
    bench = small_bench(board, **keys)
    emulator = Emulator(bench)
    with serve(emulator) as uris, ExitStack() as stack:
        yield Lab(bench, uris, stack, emulator)


def record_requests(monkeypatch, refuse=lambda words: False):
    """A list that gains each request to the emulator. `refuse` picks writes that fail."""
    requests, answer = [], Session._answer

    def recording(self, words):
        requests.append(words)
        if words[0] == "WRITE" and refuse(words):
            self._receive(int(words[-1]), 4096)
            return b"-22\n"
        return answer(self, words)

    monkeypatch.setattr(Session, "_answer", recording)
    return requests


def nodes_in_threads(bench):
    """Open a bench's nodes with the real driver, but in threads, which start much sooner."""
    return open_nodes(bench, open_radio=lambda spec: bind_driver(bench, spec, spec.uri)[0]())


def at_uris(bench, uris):
    """The same bench as a lab would write it for real radios at these addresses."""
    tables = bench_tables(bench) | {"radios": "hardware"}
    for cell in tables["cells"]:
        for radio in (cell["station"], *cell["users"]):
            radio["uri"] = uris[radio["name"]]
    return build_bench(tables, "test")
