"""A simulated board behind the Radio protocol."""

from collections.abc import Sequence

import numpy as np

from testbed.dsp.arrays import from_words
from testbed.radio.boards import TX_GAIN_STEP_DB
from testbed.radio.protocol import RadioInfo, RadioSettings, Samples
from testbed.sim.air import Air
from testbed.sim.transceiver import Chip


class SimulatedRadio:
    def __init__(self, air: Air, name: str) -> None:
        self._air, self._board = air, air.radios[name]
        self.mute()

    @property
    def info(self) -> RadioInfo:
        return RadioInfo(self._board.board.name, self._board.serial, self._board.channels)

    @property
    def settings(self) -> RadioSettings:
        state = self._board.state
        chip = state.chips[0]
        gains = tuple(state.rx_gain_db.tolist()), tuple(state.tx_gain_db.tolist())
        return RadioSettings(chip.rx_lo_hz, chip.sample_rate_hz, chip.rx_bandwidth_hz, *gains)

    def configure(self, carrier_hz: float, sample_rate_hz: float, bandwidth_hz: float) -> None:
        self.mute()
        chip = Chip(carrier_hz, carrier_hz, sample_rate_hz, bandwidth_hz, bandwidth_hz)
        self._board.tune([chip] * self._board.board.chips)
        self._board.synchronise_chips()

    def set_rx_gain(self, gain_db: Sequence[float]) -> None:
        self._board.set_rx_gain(np.trunc(gain_db).tolist())

    def transmit(self, samples: Samples, gain_db: Sequence[float]) -> None:
        self._board.play(from_words(samples))
        steps = np.trunc(np.array(gain_db) / TX_GAIN_STEP_DB)
        self._board.set_tx_gain((steps * TX_GAIN_STEP_DB).tolist())

    def capture(self, count: int) -> Samples:
        return self._air.listen(self._board.name, count)()

    def mute(self) -> None:
        self._board.set_tx_gain([self._board.board.min_tx_gain_db] * self._board.channels)
        self._board.play(None)

    def close(self) -> None:
        self.mute()
