"""A simulated board behind the Radio protocol."""

from collections.abc import Sequence

import numpy as np

from testbed.model.arrays import Words, from_words
from testbed.model.devices import RadioInfo, RadioSettings
from testbed.radio.protocol import ArgumentChecks
from testbed.sim.air import Air
from testbed.sim.transceiver import Chip


class SimulatedRadio:
    """One of the air's transceivers, with a real driver's checks and rounding."""

    def __init__(self, air: Air, name: str) -> None:
        self._air, self._board = air, air.radios[name]
        self._checks = ArgumentChecks(name, self._board.board, self._board.channels)
        self._closed = self._configured = False
        self.mute()

    @property
    def info(self) -> RadioInfo:
        """The radio's identity, with a serial drawn from the seed."""
        board = self._board
        return RadioInfo(board.board.name, board.serial, board.channels, "simulated")

    @property
    def settings(self) -> RadioSettings:
        """The tuning and the gains that the transceiver holds."""
        self._check_ready()
        state = self._board.state
        chip = state.chips[0]
        gains = tuple(state.rx_gain_db.tolist()), tuple(state.tx_gain_db.tolist())
        return RadioSettings(chip.rx_lo_hz, chip.sample_rate_hz, chip.rx_bandwidth_hz, *gains)

    @property
    def captured_s(self) -> float:
        """The time at which the latest capture began, in the air's virtual time."""
        return self._air.latest_capture_s

    def configure(self, carrier_hz: float, sample_rate_hz: float, bandwidth_hz: float) -> None:
        """Mute, tune and synchronise every chip, and clip the receive gains to the new range."""
        self._checks.check_state(closed=self._closed)
        self._checks.check_tuning(carrier_hz, sample_rate_hz, bandwidth_hz)
        self.mute()
        chip = Chip(carrier_hz, carrier_hz, sample_rate_hz, bandwidth_hz, bandwidth_hz)
        self._board.tune([chip] * self._board.board.chips)
        self._board.synchronise_chips()
        span_db = self._board.board.rx_gain_range_db(carrier_hz)
        self._board.set_rx_gain(np.clip(self._board.state.rx_gain_db, *span_db).tolist())
        self._configured = True

    def set_rx_gain(self, gain_db: Sequence[float]) -> None:
        """Set each channel's gain, rounded to whole dB."""
        self._board.set_rx_gain(self._checks.rx_gains(gain_db, self.settings.carrier_hz))

    def transmit(self, samples: Words, gain_db: Sequence[float]) -> None:
        """Loop `samples` on the air, from an arbitrary point in them."""
        self._check_ready()
        gains = self._checks.tx_gains(gain_db)
        self._checks.check_waveform(samples)
        self._board.play(from_words(samples, self._board.board.word_bits))
        self._board.set_tx_gain(gains)

    def capture(self, count: int) -> Words:
        """Return `count` samples of the air, from an unknown time and phase."""
        self._check_ready()
        self._checks.check_count(count)
        return self._air.listen(self._board.name, int(count))()

    def mute(self) -> None:
        """Stop the waveform and set full attenuation."""
        if not self._closed:
            self._board.set_tx_gain([self._board.board.min_tx_gain_db] * self._board.channels)
            self._board.play(None)

    def close(self) -> None:
        """Mute, and refuse further use."""
        self.mute()
        self._closed = True

    def _check_ready(self) -> None:
        self._checks.check_state(closed=self._closed, configured=self._configured)
