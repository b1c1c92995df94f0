"""Tones through the simulator, read with plain NumPy."""

import numpy as np

from testbed.sim.air import Air
from testbed.sim.radio import SimulatedRadio
from tests.trials import edited

RATE, CARRIER, LOOP = 4e6, 2.44e9, 4096


class Bare:
    """A bench with only the named faults, and its radios tuned."""

    def __init__(self, name="pluto", seed=0, **faults):
        self.bench = edited(
            name, faults, simulation={"impairments": "none"}, experiment={"seed": seed}
        )
        self.air = Air(self.bench)
        self.radios = {name: SimulatedRadio(self.air, name) for name in self.air.radios}
        for radio in self.radios.values():
            radio.configure(CARRIER, RATE, RATE)

    def send(self, name, cycles=512, amplitude=0.5, gain_db=-20.0, channel=0):
        """Loop a tone for each entry of `cycles`, which is in cycles per loop."""
        radio = self.radios[name]
        wave = amplitude * np.exp(2j * np.pi * np.outer(cycles, np.arange(LOOP)) / LOOP).sum(axis=0)
        words = np.zeros((radio.info.channels, LOOP, 2), np.int16)
        words[channel] = np.round(2047 * np.stack([wave.real, wave.imag], axis=1))
        radio.transmit(words, [gain_db] * radio.info.channels)

    def hear(self, name, gain_db=40, count=LOOP * 4):
        radio = self.radios[name]
        radio.set_rx_gain(np.broadcast_to(gain_db, radio.info.channels).tolist())
        words = radio.capture(count)
        return (words[..., 0] + 1j * words[..., 1]) / 2048

    def path(self, sender, receiver):
        return self.air.paths[sender, receiver].taps.sum(axis=-1)


def line(samples, cycles):
    """Return the complex amplitude of the tone with this many cycles per loop."""
    turns = np.exp(-2j * np.pi * cycles * np.arange(samples.shape[-1]) / LOOP)
    return (samples * turns).mean(axis=-1)


def frequency_hz(row, near_hz, width_hz=250e3):
    """Return the frequency of the strongest tone near `near_hz`, from its phase's slope."""
    spectrum, bins = np.abs(np.fft.fft(row)), np.fft.fftfreq(len(row), 1 / RATE)
    coarse_hz = bins[np.argmax(spectrum * (np.abs(bins - near_hz) < width_hz))]
    time_s = np.arange(len(row)) / RATE
    blocks = (row * np.exp(-2j * np.pi * coarse_hz * time_s)).reshape(32, -1).mean(axis=1)
    centres_s = time_s.reshape(32, -1).mean(axis=1)
    return coarse_hz + np.polyfit(centres_s, np.unwrap(np.angle(blocks)), 1)[0] / (2 * np.pi)


def decibels(amplitude):
    return 20 * np.log10(np.abs(amplitude))
