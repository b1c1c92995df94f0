"""A driver for a made-up radio family. It notes each call in the file that FAKE_LOG names."""

import os
import sys
from pathlib import Path

from testbed.model.devices import RadioInfo, RadioSettings
from testbed.radio import boards, registry
from testbed.radio.protocol import ArgumentChecks, Inspection, Library


def register():
    """Add this family and its profiles, and make any use of the AD936x driver fail."""
    registry.DRIVERS["fake"] = __name__
    boards.shipped_folder = lambda name: Path(os.environ["FAKE_LOG"]).parent
    sys.modules["testbed.radio.ad936x.driver"] = None


def note(*words):
    with Path(os.environ["FAKE_LOG"]).open("a") as log:
        log.write(" ".join(map(str, words)) + "\n")


class FakeRadio:
    def __init__(self, config):
        self.name, self.checks = config.name, ArgumentChecks(config.name, config.board, 1)
        self.info = RadioInfo(config.board.name, f"serial-{config.name}", config.channels)
        self.settings = RadioSettings(0.0, 0.0, 0.0, (0.0,), (0.0,))

    def configure(self, *tuning):
        self.checks.check_tuning(*tuning)

    def set_rx_gain(self, gain_db):
        note("rx_gain", self.name, *self.checks.rx_gains(gain_db, 2.44e9))

    def transmit(self, samples, gain_db):
        self.checks.check_waveform(samples)
        rms = (samples.astype(float) ** 2).sum(axis=-1).mean() ** 0.5
        note("transmit", self.name, *self.checks.tx_gains(gain_db), f"{rms:.2g}")

    def mute(self):
        pass

    def close(self):
        note("close", self.name)


def open_radio(config):
    note("open", config.name, config.uri)
    return FakeRadio(config)


def mute(config):
    note("mute", config.name, config.uri)


def inspect(config, sample_rate_hz):
    note("inspect", config.name, config.uri)
    return Inspection(FakeRadio(config).info, "idle", may_transmit=False)


def check_libraries(*, needed):
    return [Library("libfake", "7")]


def boot_variables(board, *, external_clock):
    return None
